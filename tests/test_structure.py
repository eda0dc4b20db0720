"""The layout, the public surface, and how little a new part takes."""

import ast
import dataclasses
import graphlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import bayes_hawkes as bh
from bayes_hawkes.bayes.priors.base import Prior, sample_each
from bayes_hawkes.penalized.penalties.base import Penalty, separable

PACKAGE = Path(bh.__file__).parent
LAYERS = ["data", "model", "execution", "likelihood", "optimize", "shapes", "selection", "results", "correlograms"]
LAYERS += ["preparation", "penalized", "bayes", "significance", "predictive", "monitoring", "comparisons", "plots"]
LAYERS += ["reports", "datasets", "__init__", "device_check", "cli"]
WITH_MEMBERS = (bh.Events, bh.Fit, bh.Posterior, bh.EdgeTests, bh.Pairwise, bh.Forecast, bh.Comparison)
WITH_MEMBERS += (bh.LassoComparison, bh.Study, bh.Likelihood)


def imports():
    """Each module's imports, as dotted names."""
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = [f"{n.module}.{each.name}" for n in nodes if isinstance(n, ast.ImportFrom) for each in n.names]
        yield name, names + [each.name for n in nodes if isinstance(n, ast.Import) for each in n.names]


def test_imports_point_up_the_layers_without_cycles():
    def layer(name):
        part = name.split(".")[1]
        return LAYERS.index(part) if part in LAYERS else -1

    graph = {name: [each for each in used if each.startswith("bayes_hawkes.")] for name, used in imports()}
    assert [(name, each) for name in graph for each in graph[name] if layer(each) > layer(name)] == []

    def module(name):
        return next((each for each in (name, f"{name}.__init__") if each in graph), None) or module(
            name.rpartition(".")[0]
        )

    graphlib.TopologicalSorter({name: map(module, used) for name, used in graph.items()}).prepare()


def test_nothing_private_is_imported_from_other_packages():
    foreign = {each for _, used in imports() for each in used if not each.startswith(("bayes_hawkes", "__future__"))}
    assert [name for name in foreign if re.search(r"\._|\.experimental", name)] == []


def test_every_package_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(LAYERS)


def test_nothing_branches_on_a_link_penalty_or_prior_by_name():
    kinds = "|".join([*bh.penalties.__all__, *bh.priors.__all__, "Reweighted"])
    pattern = rf"""link (==|!=|in|not in) \(?["']|isinstance\([\w.]+, [\w| ]*\b({kinds})\b"""
    assert [path.name for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text(encoding="utf-8"))] == []


def public():
    """Every public function, class and method by name."""
    for name in bh.__all__:
        value = getattr(bh, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{each}", getattr(value, each)) for each in value.__all__)
        else:
            yield name, value
    for cls in WITH_MEMBERS:
        members = [each for each in inspect.getmembers(cls, inspect.isroutine) if each[0] not in dir(Mapping)]
        yield from ((f"{cls.__name__}.{name}", value) for name, value in members if name[0] != "_")


def described(value):
    if value in WITH_MEMBERS[1:-1]:
        names = {field.name for field in dataclasses.fields(value)}
        names |= {name for name, member in inspect.getmembers(value) if isinstance(member, property)}
        return ": " + ", ".join(sorted(name for name in names if name[0] != "_"))
    if inspect.isclass(value) and issubclass(value, Warning):
        return ""
    signature = inspect.signature(value)
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def test_the_public_surface_is_as_listed():
    """Programs rely on every line of that file. Add lines and arguments to it; take none away."""
    listed = (Path(__file__).parent / "public_api.txt").read_text(encoding="utf-8").splitlines()
    assert [name + described(value) for name, value in public()] == listed


def test_public_names_have_examples():
    assert [name for name, value in public() if ">>>" not in (value.__doc__ or "")] == []


class StudentT(Prior):
    scale: float = 0.1

    def block_scales(self, setting):
        return self.scale * sample_each("_precision", dist.Gamma(1.5, 1.5), setting.is_self.shape) ** -0.5, 1.0


class LassoOnOthers(Penalty):
    def term(self, target):
        return separable(target, 1.0 * ~target.problem.columns.is_self(target.node)[:, None], 0.0)


def test_a_new_penalty_is_one_class(events, model, tmp_path):
    fit = bh.fit(events, model, penalty=LassoOnOthers(1e4))
    alone = bh.fit(events, dataclasses.replace(model, mask=np.eye(2)))
    np.testing.assert_allclose(fit.params.weights, alone.params.weights, atol=1e-6)
    fit.save(tmp_path / "fit.nc")
    assert bh.load(tmp_path / "fit.nc").settings["penalty"] == LassoOnOthers(1e4)


@pytest.mark.slow
def test_a_new_prior_is_one_class(events, model):
    posterior = bh.sample(events, model, prior=StudentT(), sampler="svi")
    assert posterior.edges(min_weight=0.3).query("selected")[["source", "target"]].values.tolist() == [
        ["cause", "effect"]
    ]
    with pytest.raises(ValueError, match="no MAP"):
        bh.fit(events, model, prior=StudentT())
