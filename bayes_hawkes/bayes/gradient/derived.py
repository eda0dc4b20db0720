"""The public sites of `numpyro_model` are computed from rescaled ones. This is what happens if one is given a value."""

from collections.abc import Iterable
from typing import Any

import numpyro.distributions as dist
from numpyro.primitives import Messenger, apply_stack

_OWN_MODEL = "write a model of your own around Likelihood(events, model).observe"
_NO_KEY = object()  # so that `seed` spends no key on an offer


class _Computed(dist.Delta):
    """Gives back the very same value, which tells it from a substitute."""

    def __call__(self, *args: Any, **kwargs: Any) -> tuple[Any, list]:
        return self.v, []


class _Offer(dict):
    """A message that handlers see as a sampled site until it has a value, and that is recorded as a deterministic one.

    NumPyro's `condition` and `Predictive` pass over a plain deterministic site without a word.
    """

    conditioned = False

    def __setitem__(self, key: str, value: Any) -> None:
        self.conditioned |= key == "is_observed"
        if key != "fn":  # a mask or a plate would wrap it
            super().__setitem__(key, value)
        if key == "value":
            super().__setitem__("type", "deterministic")


class DerivedSites(Messenger):
    """Within it, a deterministic site takes a value that is substituted for it, and refuses to be conditioned on."""

    def __init__(self) -> None:
        super().__init__()
        self.given: list[str] = []
        self.drew_coefficients = False  # from the prior, as nobody had given their rescaled site a value

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "deterministic":
            return
        name, own = msg["name"], msg["value"]
        offer = _Offer(type="sample", name=name, fn=_Computed(own), args=(), value=None, is_observed=True, scale=None)
        offer.update(kwargs={"rng_key": _NO_KEY, "sample_shape": ()}, intermediates=[], cond_indep_stack=[], infer={})
        apply_stack(offer)
        if offer.conditioned:
            raise ValueError(
                f"The site {name!r} is computed from rescaled ones, so it cannot be conditioned on. Fix a shape in the "
                f"model or a scale in the prior. To condition on a weight or a baseline, {_OWN_MODEL}."
            )
        self.given += [name] * (offer["value"] is not own)
        msg.update(value=offer["value"], stop=True)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"].endswith("_coefficients"):
            self.drew_coefficients = msg["kwargs"]["rng_key"] is not None

    def require_effect(self, effective: Iterable[str]) -> None:
        """Refuse values that would be recorded, but would change neither the coefficients nor the likelihood."""
        idle = sorted(set(self.given) - set(effective))
        if idle and self.drew_coefficients and not {"coefficients", "weight"} & set(self.given) & set(effective):
            raise ValueError(
                f"The site {idle[0]!r} was given a value, but the weights would still be drawn from the prior. Give "
                f"the site 'coefficients' too, as all of get_samples() does, or {_OWN_MODEL}."
            )
