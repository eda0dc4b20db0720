"""Size and power of `baseline_test` in Cai, Zhang and Guan's Settings 3.1 and 3.2.

python examples/validation/baseline_test.py
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from monte_carlo import Row, run

import bayes_hawkes as bh

sys.path.append(str(Path(__file__).parents[1] / "replications"))
import cai


def simulate(swing: float, seed: int) -> bh.Events:
    """Nodes 2 to 6 excite node 1, and nodes 7 to 11 inhibit it."""
    rng, weights = np.random.default_rng(seed), np.zeros((21, 21))
    weights[0, 1:11] = np.repeat([cai.EXCITE, cai.INHIBIT], 5)
    levels = rng.normal(50, 5, 21)
    return cai.simulate(weights, levels, swing * levels, 1, 20.0, rng)


def rejections(swing: float, seed: int) -> Row:
    model = bh.presets.cai(cai.SUPPORT, kernel_size=4, baseline_size=4)
    p_values = bh.baseline_test(simulate(swing, seed), model, progress=False)["p_value"]
    return {
        "p < 0.01": (p_values < 0.01).mean(),
        "p < 0.05": (p_values < 0.05).mean(),
        "p < 0.5": (p_values < 0.5).mean(),
        "node 1, p < 0.05": float(p_values[0] < 0.05),
        "node 1, mean p": p_values[0],
    }


TABLES = {
    "setting": {
        "3.1, constant": (partial(rejections, 0.0), 50),
        "3.2, rho = 0.25": (partial(rejections, 0.25), 20),
        "3.2, rho = 1": (partial(rejections, 1.0), 5),
    }
}

if __name__ == "__main__":
    run(__doc__, TABLES)
