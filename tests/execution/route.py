"""Runs the public calls with three CPU devices, of which the last two pass for accelerators.

Each program that runs on those must lower for `cuda` and `tpu`, with no float64, no call back to the host, and products
at full precision. This wraps `jax.jit` before the package is imported, so it needs a process of its own.
"""

import collections
import functools
import importlib
import sys
import warnings

import jax
import numpy as np
import numpyro  # noqa: F401, so that it keeps the plain jit

HOST, *ACCELERATORS = jax.devices()
plain_jit, lowered, used = jax.jit, {}, collections.defaultdict(set)


def watched_jit(function=None, **options):
    if function is None:
        return functools.partial(watched_jit, **options)
    program = plain_jit(function, **options)

    @functools.wraps(function)
    def call(*arguments, **keywords):
        leaves, structure = jax.tree.flatten((arguments, keywords))
        device = jax.config.jax_default_device
        if device != HOST and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            name = (arguments[0] if function.__name__ == "run_stacked" else function).__name__
            used[name].add(device)
            assert not jax.config.jax_enable_x64, name
            if (key := (name, structure, *map(np.shape, leaves))) not in lowered:
                exported = jax.export.export(program, platforms=["cuda", "tpu"])
                lowered[key] = exported(*arguments, **keywords).mlir_module()
        return program(*arguments, **keywords)

    call.lower, call.eval_shape = program.lower, program.eval_shape
    return call


def faults(text):
    lines = text.splitlines()
    yield from ("float64" for line in lines if "f64>" in line)
    yield from ("callback" for line in lines if "custom_call" in line and "python" in line)
    yield from ("rough product" for line in lines if "stablehlo.dot_general" in line and "HIGHEST" not in line)


def calls(bh):
    kernels, priors, quiet = bh.kernels, bh.priors, {"progress": False}
    model, params = bh.Hawkes(kernels.Exponential(1.0)), bh.Params([0.5, 0.2, 0.3, 0.3], 0.5 * np.eye(4, k=-1))
    events = bh.simulate(model, params, end=300)
    waves = bh.Hawkes(kernels.BSpline(2.0, 4), link="exp", nuisance=kernels.ExpPolynomial(0, 0.2, 1.0))
    short = {"chains": 1, "warmup": 20, "draws": 10, **quiet}

    def spread():
        alone = bh.fit(events, model, prior=priors.Laplace(0.02), devices=[HOST], **quiet)
        both = bh.fit(events, model, prior=priors.Laplace(0.02), devices=ACCELERATORS, **quiet)
        assert used["_solve"] == used["_gathered"] == set(ACCELERATORS)
        np.testing.assert_allclose(both.params.weights, alone.params.weights, atol=1e-3)

    def results():
        posterior = bh.sample(events, **short)
        posterior.to_arviz(events)
        for check in bh.goodness_of_fit, bh.attribute:
            check(posterior, events)
        bh.posterior_predictive_check(posterior, events, draws=2)
        bh.forecast(posterior, events, 5.0, draws=2)

    def own():
        likelihood = bh.Likelihood(events, model)
        jax.jit(jax.grad(lambda decay, own: own(params, bh.Hawkes(kernels.Exponential(decay)))))(1.0, likelihood)

    return {
        "spread": spread,
        "path": lambda: bh.fit(events, prior=priors.Laplace(), **quiet),
        "horseshoe": lambda: bh.fit(events, model, prior=priors.Horseshoe(), **quiet),
        "quadrature": lambda: bh.log_likelihood(events, waves, bh.fit(events, waves, prior=priors.Normal(0.3)).params),
        "errors": lambda: bh.fit(events, standard_errors=True, **quiet),
        "palm": lambda: bh.fit(events, solver=bh.PALM(iterations=50), **quiet),
        "nuclear": lambda: bh.fit(events, model, penalty=bh.penalties.Nuclear(5.0), **quiet),
        "tests": lambda: bh.score_test(events, model, **quiet),
        "nuts": lambda: bh.sample(events, model, prior=priors.Horseshoe(), **short),
        "svi": lambda: bh.sample(events, sampler="svi", **short),
        "results": results,
        "own": own,
    }


if __name__ == "__main__":
    jax.jit = watched_jit
    jax.config.update("jax_default_device", ACCELERATORS[0])
    importlib.import_module("bayes_hawkes")
    for module in [each for each in sys.modules.values() if each.__name__.startswith("bayes_hawkes.")]:
        if hasattr(module, "is_accelerated"):
            module.is_accelerated = lambda devices=None: (devices or [jax.config.jax_default_device])[0] != HOST
    warnings.simplefilter("ignore")  # the runs are short
    for label, job in calls(importlib.import_module("bayes_hawkes")).items():
        if label in sys.argv[1:] or not sys.argv[1:]:
            before = len(lowered)
            job()
            print(label, sorted({key[0] for key in list(lowered)[before:]}), flush=True)
            assert len(lowered) > before, label
    found = {(key[0], fault) for key, text in lowered.items() for fault in faults(text)}
    assert not found, found
