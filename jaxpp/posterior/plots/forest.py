"""The forest plot of a regression's coefficients."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from jaxpp.data.interface import Data
from jaxpp.data.subject_data import SurvivalData
from jaxpp.posterior.plots.curve import BLUE, mark_factors, plain


def plot_forest(table: pd.DataFrame, data: Data, ax: Axes | None, color: ColorType | None) -> Axes:
    """Draw each ratio with its 95% interval on a log scale, and write the numbers beside it."""
    if not len(table):
        raise ValueError("This fit has no coefficients to draw.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 1.1 + 0.32 * len(table)), layout="constrained")[1]
    are_ratios, rows = "hazard_ratio" in table, np.arange(len(table))
    columns = ["hazard_ratio", "hazard_ratio_lower", "hazard_ratio_upper"] if are_ratios else ["mean", "lower", "upper"]
    centre, lower, upper = (values := table[columns].to_numpy()).T
    ax.hlines(rows, lower, upper, color=color or BLUE, linewidth=1.4)
    ax.plot(centre, rows, "s", color=color or BLUE, markersize=5)
    ax.axvline(1 if are_ratios else 0, color="0.6", linewidth=0.8, zorder=0)
    names = [": ".join(map(str, each)) if isinstance(each, tuple) else each for each in table.index]
    ax.set_yticks(rows, [*map(plain, names)])
    ax.set_ylim(len(table) - 0.4, -0.6)
    if are_ratios:
        ax.set_xscale("log")
        mark_factors(ax.xaxis)
    what = ("Hazard ratio" if isinstance(data, SurvivalData) else "Rate ratio") if are_ratios else "Coefficient"
    ax.set_xlabel(f"{what}, with its 95% interval")
    for row, own in enumerate(values):
        decimals = int(np.clip(1 - np.floor(np.log10(own[2] - own[1] + 1e-12)), 2, 6))
        text = "{0:.{3}f} ({1:.{3}f} to {2:.{3}f})".format(*own, decimals)
        ax.annotate(text, (1, row), (6, 0), ax.get_yaxis_transform(), "offset points", va="center", fontsize="small")
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    return ax
