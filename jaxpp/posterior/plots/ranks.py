"""The picture of a calibration."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import binom

from jaxpp.posterior.plots.curve import BLUE, plain


def plot_ranks(ranks: pd.DataFrame, p_values: pd.Series, draws: int, figure: Figure | None) -> Figure:
    """Draw a histogram for each column."""
    columns, bars = min(4, ranks.shape[1]), 16 if len(ranks) >= 320 else 8
    rows = -(-ranks.shape[1] // columns)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(2.7 * columns, 2.1 * rows + 0.3), layout="constrained")
    for index, name in enumerate(ranks):
        ax = figure.add_subplot(rows, columns, index + 1)
        ax.axhspan(*binom.interval(0.99, len(ranks), 1 / bars), color="0.88", linewidth=0)
        ax.hist(ranks[name], list(np.linspace(-0.5, draws + 0.5, bars + 1)), color=BLUE, alpha=0.75, rwidth=0.9)
        ax.set_title(f"{plain(name)}\np = {p_values[name]:.2g}", loc="left", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Rank of the truth among posterior draws (even is good)", fontsize="medium")
    return figure
