import doctest
import functools
import importlib
import pkgutil

import pytest

import bayes_hawkes as bh

MODULES = [module.name for module in pkgutil.walk_packages(bh.__path__, "bayes_hawkes.")]
PAIRWISE = functools.cache(bh.pairwise)  # many examples begin with the same call


def examples(name):
    return [test for test in doctest.DocTestFinder().find(importlib.import_module(name)) if test.examples]


@pytest.mark.parametrize("name", [name for name in MODULES if examples(name)])
def test_examples_run(name, events, model, spikes, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bh, "pairwise", PAIRWISE)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in examples(name):
        test.globs.update(bh=bh, events=events, model=model, spikes=spikes)
        if any("study" in example.source for example in test.examples):
            test.globs["study"] = request.getfixturevalue("study")
        assert runner.run(test).failed == 0, test.name
