"""Ready-made measures of a fit against the true intensity. Each takes the truth, and returns a function of a fit."""

from collections.abc import Callable
from typing import Any

from jaxpp.data.functions import evaluate
from jaxpp.posterior.posterior import Posterior

__all__ = ["kullback_leibler"]


def kullback_leibler(truth: Any) -> Callable[[Posterior], float]:
    """Komaki's loss (5) of the mean, for one replicate: the integral of mean - truth + truth log(truth / mean).

    `truth` is a number or a function, as for `jaxpp.simulate`. The integral runs over the window, or one period.
    """

    def loss(posterior: Posterior) -> float:
        from scipy.special import kl_div

        places, sizes = posterior._view.quadrature()
        return float(sizes @ kl_div(evaluate(truth, places, "truth"), posterior.intensity(places).mean))

    return loss
