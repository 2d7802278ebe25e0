"""The default priors: from a user's terms to their parts, each at the finest resolution that the data could show.

Frequencies are in cycles a window, a period, or a covariate's range. `docs/internals/defaults.md` gives the reasons.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpp.data.rows import TIME
from jaxpp.errors import DataError
from jaxpp.likelihoods.partial import spread_of
from jaxpp.models.binning import merged_edges
from jaxpp.models.coefficients import CoefficientPrior, coefficients_for
from jaxpp.models.effects import PLACE, Effect
from jaxpp.models.level import LevelPrior
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.priors import Exponential
from jaxpp.terms.additive.curves import Intercept, Offsets, Spectrum, Steps, Waves, half_plane, matern
from jaxpp.terms.additive.fields import changing_field, field_recipes
from jaxpp.terms.additive.parts import REACH, Part, distinct_places
from jaxpp.terms.additive.setting import Recipe, Setting
from jaxpp.terms.catalogue import Cycle, Field, Groups, Smooth, Stated, Trend, changes_with_time
from jaxpp.terms.linear import Linear

_SIZE, _SIZE_OF_SWINGS = Exponential(1.0), Exponential(0.3)
_SD_OF_LEVELS = 3.0  # of the log factors of a covariate's levels, where each has a coefficient
# A series of waves repeats after this many windows. That must exceed the reach by the distance over which it forgets.
_SLOW_TURN, _FAST_TURN, _SURFACE_TURN = 3.0, 1.6, 2.5
# A spectrum is flat up to its knee, and falls beyond it.
_KNEE, _KNEE_OF_CYCLES, _KNEE_OF_SWINGS = 0.5, 1.5, 5.0
_FIRST_SWING = 4  # The three longer waves are left to the slow curve.
_MOST_WAVES, _MOST_BINS = 256, 384
# A trend's shortest wave lasts four rows, or six in a long series. Faster changes are left to the dispersion. If the
# trend could follow every row, the data could not tell the two apart.
_ROWS_A_SWING = 6
_FEWEST_SLOW = 2  # waves, which are enough for a slope and a bend
_FEWEST_HARMONICS = 12
_MOST_NESTED = 12  # cycles in a longer one, that are taken to shape it


def _spectrum_of_swings(frequency: np.ndarray) -> np.ndarray:
    """That of an Ornstein-Uhlenbeck process, which is rough, and forgets within a thirtieth of the window."""
    return 1 / (_KNEE_OF_SWINGS**2 + frequency**2)


def recipes_for(terms: Sequence[Stated], setting: Setting) -> tuple[list[Recipe], list[Effect]]:
    """Terms that differ only in `by` share one curve. Returns the parts of all, and the effects that they make up."""
    recipes: list[Recipe] = []
    effects: dict[str, Effect] = {}
    cycles = {term.label: setting.line.clock.period(term.period) for term in terms if isinstance(term, Cycle)}
    for term in sorted(terms, key=lambda term: term.by is not None):
        if isinstance(term, Groups):
            effects[term.label] = Effect(term.label, "levels", (term.name,))
            recipes.append(_offsets(term.name, _SIZE if term.size is None else term.size, term.label, setting))
            continue
        if term.label not in effects:
            kind: Any = type(term).__name__.lower()
            effects[term.label] = Effect(
                term.label, kind, PLACE if kind == "field" else getattr(term, "columns", ()), cycles.get(term.label)
            )
            recipes += _curve(term, setting, cycles, by=None)
        if changes_with_time(term):
            effects[term.label] = effects[term.label]._replace(by=(*effects[term.label].by, TIME))
            recipes.append(changing_field(term, setting, beside_trend=any(isinstance(each, Trend) for each in terms)))
        elif term.by is not None:
            shared, name = effects[term.label], f"{term.label} by {term.by}"
            levels = setting.inputs.levels.get(term.by, ())
            if levels:
                effects[term.label] = shared._replace(by=(*shared.by, term.by))
            else:
                effects[name] = shared._replace(name=name, by=(), per=term.by)
            sd = 1.0 if levels else setting.inputs.numbers(setting.inputs.frame, term.by).std()
            for recipe in _curve(term, setting, cycles, by=term.by):
                names = {"effect": term.label if levels else name, "label": recipe.part.label.replace(term.label, name)}
                part = replace(recipe.part, by=term.by, levels=len(levels), by_sd=as_leaf(sd), **names)  # type: ignore[arg-type]
                recipes.append(recipe._replace(part=_with_shares(part, setting)))
    order = [term.label for term in terms]
    return recipes, sorted(effects.values(), key=lambda each: order.index(each.name.removesuffix(f" by {each.per}")))


def linear_recipes(
    coefficients: CoefficientPrior, level: LevelPrior, setting: Setting
) -> tuple[list[Recipe], list[Effect]]:
    """Return the same for the coefficients and the constant.

    By default a covariate's levels have independent priors, so that none is favoured by being the baseline.
    """
    inputs, recipes = setting.inputs, []
    names = list(inputs.coding.levels)
    if coefficients is None:
        recipes += [_offsets(name, _SD_OF_LEVELS, name, setting) for name in names if name in inputs.levels]
    elif not names:
        raise ValueError("These data have no covariates beside any of Groups, so leave `coefficients` unset.")
    if reads := tuple(name for name in names if coefficients is not None or name not in inputs.levels):
        spread = spread_of(inputs.centred(inputs.frame, reads), np.ones(len(inputs.frame)))
        recipes.append(Recipe(Part(term=Linear().under(coefficients_for(coefficients, spread)), reads=reads)))
    mean = level.mean - np.log(setting.exposure)
    recipes.append(Recipe(Part(term=Intercept(mean=as_leaf(np.array([mean])), sd=as_leaf(np.array([level.sd]))))))
    return recipes, [Effect(name, "levels" if name in inputs.levels else "linear", (name,)) for name in names]


def _offsets(name: str, size: Any, effect: str, setting: Setting) -> Recipe:
    levels = len(setting.inputs.levels[name])
    return Recipe(_with_shares(Part(term=Offsets(size), effect=effect, label=effect, by=name, levels=levels), setting))


def _with_shares(part: Part, setting: Setting) -> Part:
    return replace(part, shares=setting.inputs.shares(part.by)) if part.by and part.levels else part  # type: ignore[arg-type]


def _curve(term: Stated, setting: Setting, cycles: dict[str, float], *, by: str | None) -> list[Recipe]:
    """Return the shared curve, or that `by` a covariate. A level's departure starts with half the waves."""
    is_departure = by in setting.inputs.levels
    part = functools.partial(Part, effect=term.label, label=term.label)
    if isinstance(term, Trend):
        found = list(_trend(term, functools.partial(part, edges=setting.bins), setting, by))
    elif isinstance(term, Field):
        found = field_recipes(term, setting, by)
    elif isinstance(term, Cycle):
        found = [_cycle(term, part, setting, cycles)]
    else:
        assert isinstance(term, Smooth)
        found = [_smooth(term, part, setting, is_departure=is_departure)]
    return [each._replace(fewest=min(each.fewest // (1 + is_departure), each.most)) for each in found]


def _trend(term: Trend, part: Any, setting: Setting, by: str | None) -> Iterator[Recipe]:
    """Subjects have too few events to show swings in an effect, or in a stratum's departure."""
    line, middles, size = setting.line, setting.middles, _SIZE if term.size is None else term.size
    is_departure, of_subjects = by in setting.inputs.levels, setting.bins is not None
    if term.rough:
        edges = merged_edges(np.unique(setting.cuts.round(12)), _MOST_BINS // (4 if is_departure else 1))
        yield Recipe(part(term=Steps.between(size, edges, (0, 1) if of_subjects else REACH, middles)))
        return

    def waves(size: Any, turn: float, first: int, spectrum: Spectrum, count: int) -> Waves:
        uncentred = Waves.of(size, np.arange(first, 4 * _MOST_WAVES)[None] / turn, spectrum, count)
        return _centred(uncentred, middles[:, None], with_slopes=False)

    def limits(turn: float, first: int = 1) -> tuple[int, int]:
        """Return how many waves the rows could show, and how many the trend may have."""
        seen = int(turn * line.length / setting.shortest_wave)
        in_short, in_long = min(seen // 2 + 1 - first, 64), 16 * (seen * 2 // _ROWS_A_SWING // 16)
        most = min(max(in_short, in_long, _FEWEST_SLOW * (first == 1)), _MOST_WAVES)
        return max(min(seen + 1 - first, 2 * most), most), most

    count, most = limits(_SLOW_TURN)
    if term.size is not None or (of_subjects and by is not None):
        yield Recipe(part(term=waves(size, _SLOW_TURN, 1, matern(_KNEE), count)), 16 if of_subjects else 32, most)
        return
    yield Recipe(part(term=waves(size, _SLOW_TURN, 1, matern(_KNEE), min(8 if is_departure else 16, most))))
    count, most = limits(_FAST_TURN, _FIRST_SWING)
    if most:
        swings = waves(_SIZE_OF_SWINGS, _FAST_TURN, _FIRST_SWING, _spectrum_of_swings, count)
        yield Recipe(
            part(term=swings, label=f"swings of {term.label}", is_swings=True), 16 if is_departure else 32, most
        )


def _cycle(term: Cycle, part: Any, setting: Setting, cycles: dict[str, float]) -> Recipe:
    """The harmonics that a shorter cycle of the model has are left to that one."""
    line, period = setting.line, cycles[term.label]
    ratios = [period / other for label, other in cycles.items() if label != term.label]
    nested = [round(ratio) for ratio in ratios if abs(ratio - round(ratio)) < 1e-9 and ratio > 0.5]
    if 1 in nested:
        raise DataError(f"{term!r} has the period of another Cycle. Write each period in one way.")
    harmonics = np.array([each for each in range(1, 4 * _MOST_WAVES) if all(each % other for other in nested)])
    seen = int(np.sum(harmonics <= max(1.02 * period / setting.shortest_wave, 1)))
    inner = max([1, *(each for each in nested if each <= _MOST_NESTED)])
    waves = Waves.of(
        _SIZE if term.size is None else term.size,
        harmonics[None] * 1.0,
        matern(_KNEE_OF_CYCLES * inner),
        min(seen, _MOST_WAVES),
    )
    origin = -line.clock.wall(np.array([line.start]), period)[0] % period / line.length
    found = part(term=waves, is_cycle=True, origin=origin, scale=period / line.length)
    most = max(min(seen, _FEWEST_HARMONICS), seen // 2)  # Beyond the first few, a harmonic needs four rows a wave.
    return Recipe(found, max(_FEWEST_HARMONICS, 3 * inner), min(most, _MOST_WAVES // 2))


def _smooth(term: Smooth, part: Any, setting: Setting, *, is_departure: bool) -> Recipe:
    """The shared curve has no slope, which the coefficient holds. A departure has one of its own."""
    inputs, size = setting.inputs, _SIZE if term.size is None else term.size
    values = np.column_stack([inputs.numbers(inputs.frame, name) for name in term.columns])
    origin, scale = values.min(axis=0), np.ptp(values, axis=0)
    distinct = len(distinct_places(where := (values - origin) / scale)[0])
    if len(term.columns) == 1:
        frequencies, fewest, most = np.arange(1, 4 * _MOST_WAVES)[None] / _SLOW_TURN, 16, _MOST_WAVES // 2
    else:
        frequencies, fewest, most = half_plane(np.full(2, _SURFACE_TURN), 32), 64, _MOST_WAVES
    seen = max(2 * len(term.columns) * distinct, fewest)
    waves = Waves.of(size, frequencies, matern(_KNEE, len(term.columns)), min(seen, 2 * most))
    scaling = {"origin": origin, "scale": scale, "usual": where.mean(axis=0)}
    found = part(term=_centred(waves, where, with_slopes=not is_departure), reads=term.columns, **scaling)
    return Recipe(found, fewest, min(seen, most))


def _centred(waves: Waves, where: np.ndarray, *, with_slopes: bool) -> Waves:
    places, which = distinct_places(where)
    return waves.centred_over(places, np.bincount(which), with_slopes=with_slopes)
