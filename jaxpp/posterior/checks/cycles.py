"""A scan of the residuals for a cycle that the fit erased, by their periodogram.

With the residuals r at the positions x, the power at f cycles in the window is |sum r exp(2 pi i f x)|^2 over the
expected count. Under the model it is standard exponential, and a cycle of relative amplitude a among N events adds
N a^2 / 4 to it.
"""

from typing import NamedTuple

import numpy as np

from jaxpp.data.clock import SECONDS
from jaxpp.data.line_data import LineData
from jaxpp.data.subject_data import SubjectData
from jaxpp.posterior.checks.residuals import Residuals
from jaxpp.posterior.views.curve import Curve

_FALSE_ALARMS = 0.001
_FEWEST_CYCLES = 4
_LEAST_AMPLITUDE = 0.05
_HARMONIC_POWER = 12.0  # which shows that a cycle is a harmonic of a longer one
_CALENDAR = ("hour", "day", "week", "year")


class _Periodogram:
    """The power at frequencies that lie half a cycle apart. Cells of unequal widths go to the nearest equal slot."""

    def __init__(self, residuals: Residuals) -> None:
        from scipy import fft

        self.middles = (residuals.edges[1:] + residuals.edges[:-1]) / 2
        widths = np.diff(residuals.edges)
        slots = len(widths) if np.ptp(widths) < widths.mean() / 4 else 4 * len(widths)
        excess = np.bincount((self.middles * slots).astype(int), residuals.observed - residuals.expected, slots)
        length = fft.next_fast_len(2 * slots, real=True)
        # Counting exact times in cells folds high frequencies onto low ones. Few cross into the lower half.
        self.spacing, self.highest = slots / length, len(widths) / (2 if residuals.as_recorded else 4)
        spectrum = fft.rfft(excess, length)[: int(self.highest / self.spacing) + 1]
        self.power = (spectrum.real**2 + spectrum.imag**2) / residuals.expected.sum()

    def peak(self) -> float:
        """Return the frequency with the most power."""
        lowest = int(np.ceil(_FEWEST_CYCLES / self.spacing))
        return (lowest + int(np.argmax(self.power[lowest:]))) * self.spacing

    def noise(self, frequency: float) -> float:
        """Return the mean power near a frequency, from its median. Clusters and overdispersion raise it above 1."""
        place, reach = frequency / self.spacing, np.clip(frequency / 2, 6, 32) / self.spacing
        return max(float(np.median(self.power[max(round(place - reach), 0) : round(place + reach)])) / np.log(2), 1)

    def stands_out(self, frequency: float, threshold: float) -> bool:
        power = self.power[min(round(frequency / self.spacing), len(self.power) - 1)]
        return bool(power > threshold and power > threshold * self.noise(frequency))


class Found(NamedTuple):
    """A cycle in the residuals."""

    period: str  # as the argument `period` takes it
    length: float  # the same, as it was measured
    frequency: float  # of its strongest harmonic, in cycles a window
    amplitude: float  # of that, relative to the rate

    def described(self, data: LineData) -> str:
        unit = f" {data.unit}(s)" if data.unit and self.period[0].isdigit() else ""
        return (
            f"a cycle with the period {self.period}{unit}, in which the rate swings by about "
            f"{min(self.amplitude, 1):.0%} either way"
        )


def missed_cycle(view: Curve, residuals: Residuals) -> str | None:
    """Describe the clearest cycle, and say how to fit it."""
    data = view.data
    if (cycle := clearest_cycle(data, residuals)) is None:
        return None
    remedy = (
        f"Fit it with Additive(terms.Trend(), terms.Cycle({cycle.period})). For the cycle in the place of any trend, "
        f"give the data period={cycle.period}."
    )
    if isinstance(data, SubjectData):
        frailty = ", frailty=True" * (not view.is_poisson)
        remedy = (
            "If events are only found at regular visits, the cycle is theirs and does no harm. Otherwise, follow it "
            f"with GammaChain(bins={round(8 * cycle.frequency)}, smoothing=5{frailty})."
        )
    return (
        f"The fit has missed {cycle.described(data)}. Its curve smooths that away, so its intervals do not hold the "
        f"rate. {remedy}"
    )


def clearest_cycle(data: LineData, residuals: Residuals) -> Found | None:
    """Data that have a period are not scanned for another."""
    if data.period or len(residuals.observed) < 4 * _FEWEST_CYCLES:
        return None
    periodogram = _Periodogram(residuals)
    threshold, frequency = np.log(2 * periodogram.highest / _FALSE_ALARMS), periodogram.peak()
    if not periodogram.stands_out(frequency, threshold):
        return None
    frequency, amplitude = _measured(residuals, periodogram.middles, frequency)
    power = residuals.expected.sum() * amplitude**2 / 4 / periodogram.noise(frequency)
    if amplitude < _LEAST_AMPLITUDE or power < threshold or _is_rounding(data, frequency, len(residuals.observed)):
        return None
    # The frequency's standard error is sqrt(6 / power) / (2 pi).
    multiple, error = _harmonic_number(periodogram, frequency), np.sqrt(6 / power) / (2 * np.pi)
    length = data.timeline.length * multiple / frequency
    return Found(_spell(data, length, max(4 * error, 0.05) / frequency), length, frequency, amplitude)


def _measured(residuals: Residuals, middles: np.ndarray, frequency: float) -> tuple[float, float]:
    """Return the exact frequency and the relative amplitude, about the fit's moving average over one cycle.

    That average has none of the cycle that the fit did follow. It also turns a staircase of bins into a slope, whose
    steps would otherwise leave a cycle in the residuals.
    """
    from scipy.optimize import minimize_scalar

    ends = middles + np.array([[-0.5], [0.5]]) / frequency
    expected, exposure = (
        np.diff(np.interp(ends, residuals.edges, np.append(0, np.cumsum(each))), axis=0)[0]
        for each in (residuals.expected, residuals.exposure)
    )
    excess = residuals.observed - np.where(exposure > 0, residuals.exposure * expected / exposure, 0)
    best = minimize_scalar(
        lambda shift: -abs(np.sum(excess * np.exp(2j * np.pi * (frequency + shift) * middles))),
        bounds=(-0.5, 0.5),
        options={"xatol": 1e-3},
    )
    return frequency + best.x, -2 * best.fun / residuals.expected.sum()


def _is_rounding(data: LineData, frequency: float, cells: int) -> bool:
    """Whether all events have one phase, here or at an alias. Rounded times do, if too few are tied to show it."""
    if data.counts is not None or data.rounding is not None:
        return False
    times, aliases = data.occupied.middles, (frequency, cells - frequency, cells + frequency)
    return any(abs(np.exp(2j * np.pi * each * times).mean()) > 0.95 for each in aliases)


def _harmonic_number(periodogram: _Periodogram, frequency: float) -> int:
    """Return m if the frequency is the m-th harmonic of a cycle, as that of dawn and dusk is the second of a day."""
    for prime in (2, 3, 5, 7):
        lower = frequency / prime
        others = [k * lower for k in range(1, 2 * prime) if k != prime and k * lower <= periodogram.highest]
        if lower >= _FEWEST_CYCLES and any(periodogram.stands_out(each, _HARMONIC_POWER) for each in others):
            return prime * _harmonic_number(periodogram, lower)
    return 1


def _spell(data: LineData, period: float, tolerance: float) -> str:
    """Write the roundest period within a relative `tolerance`, as the argument `period` takes it."""
    if data.unit is not None:
        for name in _CALENDAR:
            if abs(SECONDS[name] / SECONDS[data.unit] / period - 1) < 3 * tolerance:
                return repr(name)
    texts = [np.format_float_positional(period, digits, fractional=False, trim="-") for digits in range(1, 13)]
    return next(text for text in texts if abs(float(text) / period - 1) < tolerance)
