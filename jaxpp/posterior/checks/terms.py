"""The safety net of an additive fit: a cycle that it lacks, rows that stray together, and overdispersion."""

import numpy as np

from jaxpp.posterior.checks.cycles import Found, clearest_cycle
from jaxpp.posterior.checks.residuals import Residuals, cells_for_times
from jaxpp.posterior.checks.rows import Neighbours
from jaxpp.posterior.views.rates import Rates
from jaxpp.posterior.views.rows import InRows

_DRAWS = 8
_LEAST_CORRELATION, _LEAST_DISPERSION, _ERRORS = 0.3, 1.5, 5.0


def missed_by_terms(view: Rates) -> str | None:
    """Say what the terms have missed, if anything, and which term to add."""
    data, few, rows = view.data, view.with_draws(_DRAWS), view.fitted_rows
    law = few.in_rows(rows)
    if cycle := _unstated_cycle(few, law):
        return (
            f"The fit has missed {cycle.described(data)}. It takes that for noise, so its intervals do not hold the "
            f"rate. Add terms.Cycle({cycle.period})."
        )
    if cycle := _unstated_cycle(few, few.in_rows(rows, with_swings=False)):
        return (
            f"The trend has followed {cycle.described(data)}. A forecast does not carry that on. If it is going to "
            f"repeat, add terms.Cycle({cycle.period})."
        )
    if data.counts is None:
        return None
    residuals = law.likelihood.deviance_residuals(rows.count, law.expected)
    neighbours, informative = Neighbours(rows), (rows.weight > 0) & (law.expected.mean(axis=0) > 2)
    if (count := informative.sum()) < 20:
        return None
    correlation = float(neighbours.correlation(residuals * informative, 1).mean())
    if correlation > max(_LEAST_CORRELATION, _ERRORS / count**0.5):
        return (
            f"Neighbouring rows stray from the fit together, with a correlation of {correlation:.2f}, so its intervals "
            f"are too narrow. It lacks something that changes over time. Add {_lacking(view)}, and see `check`."
        )
    factor = float(np.mean(residuals[:, informative] ** 2))
    if view.is_poisson and factor > max(_LEAST_DISPERSION, 1 + _ERRORS * (2 / count) ** 0.5):
        return (
            f"The counts are overdispersed: they vary {factor:.1f} times as much about the fit as Poisson counts "
            "would, so its intervals are too narrow. Leave `dispersion` unset, so that it is learned."
        )
    return None


def _lacking(view: Rates) -> str:
    """Name what the model does not yet have, and could follow such a change with."""
    trends = [effect for effect in view.terms.effects if effect.kind == "trend"]
    for name in view.fitted_rows.series_columns:
        if not any(name in effect.by for effect in trends):
            return f"terms.Trend(by={name!r})"
    return "a Cycle or a covariate, or use terms.Trend(rough=True) for jumps" if trends else "terms.Trend()"


def _unstated_cycle(view: Rates, law: InRows) -> Found | None:
    """Scan all the series added up, given the law of the fitted rows. Counts are scaled to vary as Poisson ones do."""
    data, rows, line, expected = view.data, view.fitted_rows, view.line, law.expected.mean(axis=0)
    own_edges = line.position(np.append(np.unique(rows.start), rows.end.max()))
    by_time = np.bincount(np.unique(rows.start, return_inverse=True)[1], expected)
    if data.counts is None:
        edges, as_recorded = cells_for_times(data)
        observed, exposure = data.histogram(edges)
        rates = by_time / np.maximum(data.exposure.over(own_edges), 1e-300)
        fitted = exposure * np.interp((edges[1:] + edges[:-1]) / 2, (own_edges[1:] + own_edges[:-1]) / 2, rates)
    else:
        edges, as_recorded = data.counted.finest_edges(), True
        which = np.searchsorted(edges[1:-1], line.position(rows.middle), side="right")
        _, dispersion = law.likelihood.frailty_moments(0 * law.expected, 0 * law.expected)
        factor = 1 + np.sum(np.asarray(dispersion) * law.expected**2) / law.expected.sum()
        observed, fitted = (np.bincount(which, each / factor, len(edges) - 1) for each in (rows.count, expected))
    # With the fit as the exposure, the cycle is measured against all that the fit has, its other cycles included.
    cycle = clearest_cycle(data, Residuals(edges, observed, fitted, fitted, as_recorded, 1.0))
    stated = [effect.period for effect in view.terms.effects if effect.period]
    return None if cycle is None or any(abs(cycle.length / period - 1) < 0.02 for period in stated) else cycle
