"""The picture of a fit's random steps."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxpp.data.arguments import Times
from jaxpp.posterior.plots.curve import BLUE, label_axes
from jaxpp.posterior.views.curve import Curve


class StepTables(NamedTuple):
    """What the methods of `Steps` of the same names return."""

    realisations: list[pd.DataFrame]
    jump_probability: pd.Series
    step_lengths: pd.DataFrame
    cell_distribution: pd.Series
    running_means: list[tuple[Times, pd.DataFrame]]  # at two times


def plot_steps(steps: StepTables, curve: Curve, figure: Figure | None) -> Figure:
    """Three panels along time on the left; the number of cells and two running means on the right."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(10, 7), layout="constrained")
    (paths, cells), (jumps, early), (lengths, late) = figure.subplots(3, 2, width_ratios=[2, 1])
    for frame in steps.realisations:
        paths.plot(frame[["start", "end"]].to_numpy().ravel(), np.repeat(frame.intensity, 2), linewidth=1.1)
    probability = steps.jump_probability
    jumps.fill_between(probability.index, probability, step="mid", color=BLUE, alpha=0.7, linewidth=0)
    lengths.plot(steps.step_lengths.length, color=BLUE)
    titles = ("Four posterior draws", "Probability of a jump in each hundredth", "Mean length of the step")
    for ax, title in zip((paths, jumps, lengths), titles, strict=True):
        label_axes(curve.data, ax, "intensity")
        ax.set(xlim=tuple(curve.line.label(curve.reach)), ylim=(0, None), title=title)
    jumps.set_ylabel("Probability")
    lengths.set_ylabel(f"Length ({curve.data.unit}s)" if curve.data.unit else "Length")

    distribution = steps.cell_distribution
    cells.bar(distribution.index, distribution, color=BLUE)
    cells.set(xlabel="Number of cells", ylabel="Probability")
    cells.xaxis.set_major_locator(MaxNLocator(integer=True))
    for ax, (time, running) in zip((early, late), steps.running_means, strict=True):
        ax.plot(running["mean"], color=BLUE)
        ax.fill_between(running.index, running.lower, running.upper, color=BLUE, alpha=0.2, linewidth=0)
        when = f"{time:.5g}" if isinstance(time, float) else f"{time:%Y-%m-%d %H:%M}"
        ax.set(xlabel="Draws a chain", ylabel="Intensity", title=f"Running mean at {when}")
    for ax in (cells, early, late):
        ax.spines[["top", "right"]].set_visible(False)
    return figure
