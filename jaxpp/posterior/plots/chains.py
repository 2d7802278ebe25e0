"""The picture of how chains mixed."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpp.posterior.estimates.estimate import Estimate
from jaxpp.posterior.estimates.summary import element_names
from jaxpp.posterior.plots.curve import BLUE, plain

_SHOWN_CHAINS, _SHOWN_INTENSITIES, _RANK_BINS = 4, 3, 20


def plot_chains(parameters: Mapping[str, Estimate], profile: Mapping[str, Estimate], figure: Figure | None) -> Figure:
    """Draw a row for each parameter, and for the intensities with the smallest ESS."""
    rows = [row for name, estimate in parameters.items() for row in _rows(name, estimate)]
    places = [row for name, estimate in profile.items() for row in _rows(name, estimate)]
    rows += sorted(places, key=lambda row: row[2])[:_SHOWN_INTENSITIES]
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(9.5, 1.9 * len(rows) + 0.3), layout="constrained")
    grid = figure.subplots(len(rows), 3, squeeze=False, sharex="col", width_ratios=[2, 1, 1])
    for (trace, ranks, lags), (name, draws, ess, rhat) in zip(grid, rows, strict=True):
        trace.plot(
            draws[np.unique(np.linspace(0, len(draws) - 1, _SHOWN_CHAINS).astype(int))].T, linewidth=0.5, alpha=0.8
        )
        trace.set_title(f"{plain(name)}:  ESS {ess:,.0f},  R-hat {rhat:.3f}", loc="left", fontsize="medium")
        _draw_ranks(ranks, draws)
        _draw_autocorrelation(lags, draws)
    for ax, label in zip(grid[-1], ("Draw (a few chains)", "Rank (even is good)", "Lag"), strict=True):
        ax.set_xlabel(label)
    for ax in grid.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def _rows(name: str, estimate: Estimate) -> list[tuple[str, np.ndarray, float, float]]:
    draws = np.moveaxis(estimate.draws.reshape(*estimate._sample_shape, -1), -1, 0)
    ess, rhat = map(np.ravel, estimate._convergence())
    return list(zip(element_names(name, estimate), draws, ess, rhat, strict=True))


def _draw_ranks(ax: Axes, draws: np.ndarray) -> None:
    cuts = np.quantile(draws, np.linspace(0, 1, _RANK_BINS + 1)[1:-1], method="lower")
    shares = [np.bincount(np.searchsorted(cuts, chain), minlength=_RANK_BINS) / len(chain) for chain in draws]
    extent = (0, 1, len(draws) - 0.5, -0.5)
    ax.imshow(shares, "Blues", aspect="auto", interpolation="nearest", vmin=0, vmax=3 / _RANK_BINS, extent=extent)
    ax.set_ylabel("Chain")


def _draw_autocorrelation(ax: Axes, draws: np.ndarray) -> None:
    from numpyro.diagnostics import autocovariance

    covariance = autocovariance(draws, axis=1).mean(axis=0)[:40]
    if covariance[0] > 0:
        ax.bar(np.arange(len(covariance)), covariance / covariance[0], color=BLUE)
    ax.set(ylabel="Autocorrelation", ylim=(-0.1, 1.05))
