"""What `Posterior.check` returns."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVEL = 0.05


class Picture(NamedTuple):
    """The picture of one statistic."""

    statistic: str
    draw: Callable[["Axes", float], None]  # given the axes and the statistic's p-value

    def of_cause(self, cause: object) -> "Picture":
        def draw(ax: "Axes", p_value: float) -> None:
            self.draw(ax, p_value)
            ax.set_title(str(cause).replace("$", r"\$"), loc="right", fontsize="medium")

        return Picture(f"{cause}: {self.statistic}", draw)


class Predictive(NamedTuple):
    """Statistics of the data under each posterior draw, and of data that were simulated from the draws."""

    method: str
    names: Sequence[str]
    observed: np.ndarray  # (draws, statistics)
    replicated: np.ndarray  # (draws or 1, replicates, statistics)
    panels: Sequence[Picture]

    def p_values(self) -> tuple[float, np.ndarray]:
        """Return that of the worst statistic, and that of each by itself."""
        observed, replicated = self.observed, self.replicated
        centre, spread = replicated.mean(axis=1), np.maximum(replicated.std(axis=1), 1e-12)
        ours, theirs = ((observed - centre) / spread)[:, None], (replicated - centre[:, None]) / spread[:, None]
        size = replicated.shape[0] * replicated.shape[1]

        def share(passed: np.ndarray) -> np.ndarray:
            return (1 + size * passed.mean(axis=(0, 1))) / (1 + size)

        return float(share(theirs.max(axis=2) >= ours.max(axis=2))), share(theirs >= ours)


class Proportional(NamedTuple):
    """The tests of proportional hazards."""

    p_values: Mapping[str, float] = {}  # by the coefficients' names
    columns: Mapping[str, str] = {}  # the covariate of each
    panels: Sequence[Picture] = ()


class Check:
    """A test of whether the model fits, which `Posterior.check` returns.

    A `p_value` under about 0.05 says that the model misses something in the data. The posterior predictive p-values are
    cautious: under a right model they gather near 0.5. Those for proportional hazards are ordinary ones, and uniform.

    Attributes:
        p_value: How often data from the model stray as far from it as the real data, in the worst of the statistics.
        p_values: A series with the same for each statistic by itself. Subjects have `proportional[NAME]` for each
            coefficient. With competing causes, each name starts with the cause.
        method: `"time rescaling"`, `"quadrat counts"`, or for `Counts` and `Additive` fits `"residuals"`.
        autocorrelation: For a check by residuals, a series with their correlation at each lag, in rows. Otherwise None.
        surprises: For such a check, a frame of the rows that the fit finds far too high or too low, as in an outbreak.
            It has each one's `count`, the `expected` one and a p-value, and the least likely comes first. One in twenty
            of those listed may be chance. Otherwise None.

    Example:
        >>> list(pp.fit(pp.datasets.coal()).check().p_values.index)
        ['total', 'trend', 'waits']
    """

    def __init__(
        self,
        predictive: Predictive,
        proportional: Proportional | None = None,
        *,
        autocorrelation: pd.Series | None = None,
        surprises: pd.DataFrame | None = None,
    ) -> None:
        by_name, columns, its_panels = proportional or Proportional()
        self.autocorrelation, self.surprises = autocorrelation, surprises
        self.method, self._panels, (worst, each) = (
            predictive.method,
            [*predictive.panels, *its_panels],
            predictive.p_values(),
        )
        # Šidák's correction allows for the number of coefficients.
        corrected = {name: _least_of(p, len(by_name)) for name, p in by_name.items()}
        self.p_value = float(min([worst, *corrected.values()]))
        names = [*predictive.names, *(f"proportional[{name}]" for name in by_name)]
        self.p_values = pd.Series([*each, *by_name.values()], pd.Index(names, name="statistic"), name="p")
        changing = [name for name in sorted(corrected, key=corrected.__getitem__) if corrected[name] < _LEVEL]
        terms = ", ".join(f"terms.Trend(by={each!r})" for each in dict.fromkeys(columns[name] for name in changing))
        self._findings = [
            f"The effect of {' and of '.join(map(repr, changing))} changes with time, so the hazards are not "
            f"proportional. Fit Additive with {terms}."
        ] * bool(changing)

    @classmethod
    def _of_causes(cls, checks: Mapping[Any, "Check"]) -> "Check":
        """Each statistic's name starts with its cause."""
        whole = copy.copy(next(iter(checks.values())))
        whole.p_value = _least_of(min(each.p_value for each in checks.values()), len(checks))
        whole.p_values = pd.concat([each.p_values.add_prefix(f"{cause}: ") for cause, each in checks.items()])
        whole._findings = [f"For {cause!r}: {text}" for cause, each in checks.items() for text in each._findings]
        whole._panels = [panel.of_cause(cause) for cause, each in checks.items() for panel in each._panels]
        return whole

    def plot(
        self, figure: "Figure | Axes | None" = None, *, ax: "Axes | Sequence[Axes] | None" = None
    ) -> "Figure | Axes | Sequence[Axes]":
        """Draw the data's residuals beside what the model allows, in two panels and one for each coefficient.

        Args:
            figure: An empty Matplotlib figure to draw in, or axes as for `ax`. The default opens a figure.
            ax: The Matplotlib axes to draw on, or a list of them. If they are fewer than the panels, they get those
                with the smallest p-values.

        Returns:
            The figure, or the axes if those were given.

        Example:
            >>> figure = pp.fit(pp.datasets.coal()).check().plot()
        """
        import matplotlib.pyplot as plt
        from matplotlib.figure import FigureBase

        if figure is not None and ax is not None:
            raise ValueError("Give `figure` or `ax`, not both.")
        target: Any = figure if ax is None else ax
        if target is not None and not isinstance(target, FigureBase):
            self._draw_on(np.ravel(target).tolist())
            return target
        columns = 3 if len(self._panels) in (3, 5, 6) or len(self._panels) > 8 else 2
        rows = -(-len(self._panels) // columns)
        target = target or plt.figure(figsize=(1.5 + 4 * columns, 1 + 3 * rows), layout="constrained")
        self._draw_on([target.add_subplot(rows, columns, 1 + number) for number in range(len(self._panels))])
        target.suptitle(f"Check by {self.method}: p = {self.p_value:.2g}", x=0.01, ha="left")
        return target

    def __repr__(self) -> str:
        each = ", ".join(f"{name} {p:.2g}" for name, p in self.p_values.items())
        verdict = "The model misses something in the data." if self.p_value < _LEVEL else "No misfit shows."
        verdict = " ".join([verdict, *self._findings])
        if self.surprises is not None and (count := len(self.surprises)):
            verdict += f" {count:,} row{'s surprise' if count > 1 else ' surprises'} the fit:\n"
            verdict += self.surprises.to_string(max_rows=10, float_format="{:.3g}".format)
        return f"Check by {self.method}: p = {self.p_value:.2g} ({each}). {verdict}"

    def _draw_on(self, axes: Sequence["Axes"]) -> None:
        worst = sorted(self._panels, key=lambda panel: self.p_values[panel.statistic])[: len(axes)]
        for ax, panel in zip(axes, (each for each in self._panels if each in worst), strict=False):
            panel.draw(ax, self.p_values[panel.statistic])


def _least_of(p_value: float, tests: int) -> float:
    """Return the chance that the smallest of so many independent p-values is this small."""
    return float(-np.expm1(tests * np.log1p(-min(p_value, 1 - 1e-16))))


def dispersion(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Sum Pearson's terms over the last axis. The added 1 keeps a nearly empty cell from deciding alone."""
    return np.sum((counts - expected) ** 2 / (expected + 1), axis=-1)
