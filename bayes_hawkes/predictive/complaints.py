"""What a failed goodness of fit says."""

import numpy as np
import pandas as pd

from bayes_hawkes.data.events import Events
from bayes_hawkes.results import advice
from bayes_hawkes.results.base import Result

_FEW_TIES = 0.02  # of a node's events


def complaint(result: Result, events: Events, table: pd.DataFrame, tick: float) -> str:
    failed, model = table[table["rejected"]].sort_values("p_value"), result.model
    sentences = [
        f"The model fails its goodness of fit on {len(failed)} of {len(table)} nodes "
        f"({result._layout.listed(failed.index)}), so their edges may stand in for what the model lacks."
    ]
    shares = _tied_shares(events, tick)
    if (tied := failed.index[shares[failed.index] > _FEW_TIES]).size:
        sentences.append(
            f"Up to {shares[tied].max():.0%} of the events of {result._layout.listed(tied)} have the same time as the "
            "one before, as the fills of one order do, and no model gives such ties. Make each run one event, as "
            "events.to_frame().drop_duplicates() does."
        )
        failed = failed.drop(tied)
    penalty = ", or the penalty is too strong" * bool(result.settings.get("penalty"))
    remedies = {
        "clustered": f"Events cluster more than the model expects: {advice.for_clustering(model)}.",
        "regular": "Events are more regular than the model expects, as after a refractory period: "
        f"{advice.for_regularity(model)}.",
        "drift": f"The rate drifts: try {advice.for_drift(model, events.n_trials)}.",
        "count": f"The number of events is off: the rate has changed since the fit{penalty}. Fit again.",
    }
    sentences += [remedies[problem] for problem in failed["problem"].value_counts().index]
    if failed["problem"].isin(["clustered", "regular"]).any():
        sentences.append(f"The gaps' distribution is off by up to {failed['distance'].max():.1%}.")
    if tick:
        sentences.append(f"Times are rounded to {tick:.3g}: if effects are that fast, no model can pass.")
    return " ".join(sentences)


def _tied_shares(events: Events, tick: float) -> np.ndarray:
    """The share of each node's events that repeat a time, beyond those that follow one tick later."""
    order = np.argsort(events.nodes, kind="stable")
    within = (np.diff(events.nodes[order]) == 0) & (np.diff(events.trials[order]) == 0)
    gaps, nodes = np.diff(events.elapsed[order])[within], events.nodes[order][1:][within]
    # Rounding ties at most about as many events as it puts one tick apart, unless a tick holds several anyway.
    excess = np.bincount(nodes, 1.0 * (gaps == 0) - ((gaps > 0) & (gaps < 1.5 * tick)), events.n_nodes)
    return excess / np.maximum(events.counts, 1) - tick * events.counts / events.durations.sum()
