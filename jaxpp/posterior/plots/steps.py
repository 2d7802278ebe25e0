"""The picture of a fit's random steps."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxpp.posterior.plots.curve import BLUE, label_axes
from jaxpp.posterior.reports.steps import Steps
from jaxpp.posterior.views.curve import Curve


def plot_steps(steps: Steps, curve: Curve, figure: Figure | None) -> Figure:
    """Three panels along time on the left; the number of cells and two running means on the right."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(10, 7), layout="constrained")
    (paths, cells), (jumps, early), (lengths, late) = figure.subplots(3, 2, width_ratios=[2, 1])
    for frame in steps.realisations():
        paths.plot(frame[["start", "end"]].to_numpy().ravel(), np.repeat(frame.intensity, 2), linewidth=1.1)
    probability = steps.jump_probability()
    jumps.fill_between(probability.index, probability, step="mid", color=BLUE, alpha=0.7, linewidth=0)
    lengths.plot(steps.step_lengths().length, color=BLUE)
    titles = ("Four posterior draws", "Probability of a jump in each hundredth", "Mean length of the step")
    for ax, title in zip((paths, jumps, lengths), titles, strict=True):
        label_axes(curve.data, ax, "intensity")
        ax.set(xlim=tuple(curve.line.label(curve.reach)), ylim=(0, None), title=title)
    jumps.set_ylabel("Probability")
    lengths.set_ylabel(f"Length ({curve.data.unit}s)" if curve.data.unit else "Length")

    distribution = steps.cell_distribution()
    cells.bar(distribution.index, distribution, color=BLUE)
    cells.set(xlabel="Number of cells", ylabel="Probability")
    cells.xaxis.set_major_locator(MaxNLocator(integer=True))
    for ax, time in zip((early, late), curve.line.label(np.array([1 / 3, 2 / 3])), strict=True):
        running = steps.running_mean(time)
        ax.plot(running["mean"], color=BLUE)
        ax.fill_between(running.index, running.lower, running.upper, color=BLUE, alpha=0.2, linewidth=0)
        when = f"{time:.5g}" if isinstance(time, float) else f"{time:%Y-%m-%d %H:%M}"
        ax.set(xlabel="Draws a chain", ylabel="Intensity", title=f"Running mean at {when}")
    for ax in (cells, early, late):
        ax.spines[["top", "right"]].set_visible(False)
    return figure
