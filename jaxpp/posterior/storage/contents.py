"""What is stored of each way of holding a fit: draws, the closed form of bins, or that of a gamma process."""

from typing import Any

import numpy as np

from jaxpp.models.gamma_process.measure import GammaMeasure
from jaxpp.models.independent_gamma.evidence import Evidence
from jaxpp.models.independent_gamma.law import BinnedLaw
from jaxpp.posterior.draws import Draws
from jaxpp.posterior.exact_curve import ExactCurve
from jaxpp.posterior.holding import exact_view, sampled_view
from jaxpp.posterior.measure import MeasureView
from jaxpp.posterior.storage.records import NAMES
from jaxpp.posterior.view import View


def take_apart(model: Any, view: Any) -> dict[str, Any]:
    """Raise a `TypeError` if the answers need a user's code."""
    for part, what in ((model, "model"), (getattr(model, "kernel", None), "kernel")):
        if part is not None and type(part) not in NAMES:
            raise TypeError(f"its answers need the code of your {what} {type(part).__name__}")
    if isinstance(view, MeasureView):
        if callable(view.law.shape) or callable(view.law.scale):
            raise TypeError("its answers need the function that you gave as GammaProcess's shape or scale")
        return {"held": "gamma process", "shape": view.law.shape, "scale": view.law.scale, "seed": view.seed}
    if isinstance(view, ExactCurve) and isinstance(law := view.law, BinnedLaw):
        prior = {"shape": law.evidence.shape, "rate": law.evidence.rate, "searched": law.evidence.known}
        bins = {"binnings": law.binnings, "log_weights": law.log_weights, "problem": law.problem}
        return {"held": "bins", **prior, **bins, "seed": view.seed}
    return {"held": "draws", "problem": view.draws.problem, "draws": view.draws.by_chain}


def put_together(data: Any, model: Any, shape: tuple[int, int], parts: dict[str, Any]) -> View:
    """Invert `take_apart`. `shape` is the chains and the draws."""
    if parts["held"] == "draws":
        return sampled_view(data, Draws(model, model._restored(parts["problem"], data), shape, parts["draws"]))
    if parts["held"] == "bins":
        evidence = Evidence(data, parts["shape"], parts["rate"])
        evidence.known = parts["searched"]
        law: Any = BinnedLaw(evidence, parts["binnings"], parts["log_weights"], parts["problem"])
    else:
        law = GammaMeasure(data, parts["shape"], parts["scale"])
    return exact_view(data, model, law, shape, np.asarray(parts["seed"]))
