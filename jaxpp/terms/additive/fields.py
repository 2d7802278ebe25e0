"""The default priors of `Field`. Frequencies are in cycles along the longer side of the window's box."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.data.rows import TIME
from jaxpp.models.effects import PLACE
from jaxpp.numerics.arrays import as_leaf
from jaxpp.numerics.priors import Exponential
from jaxpp.terms.additive.curves import Changing, Waves, half_plane, matern
from jaxpp.terms.additive.parts import Part
from jaxpp.terms.additive.setting import Plane, Recipe, Setting
from jaxpp.terms.catalogue import Stated


class _Band(NamedTuple):
    """The waves of one part."""

    knee: float  # of their Matérn spectrum
    margin: float  # beyond the window, after which they repeat. It exceeds the distance over which they forget.
    lowest: float = 0.0  # frequency


_BROAD, _DETAIL, _CHANGE = _Band(1.0, 1.0), _Band(5.0, 0.2, lowest=2.5), _Band(2.0, 0.5)
_SINGLE = _Band(1.0, 0.8)  # for a field in one part. Its waves must reach further, so it saves on the margin.
_SIZE, _SIZE_OF_DETAIL = Exponential(1.0), Exponential(0.5)
_BROAD_WAVES, _FEWEST_WAVES, _MOST_WAVES = 64, 64, 512  # The approximation's time grows with the cube of the last.
_CHANGING_WAVES, _COSINES = 56, 6


def field_recipes(term: Stated, setting: Setting, by: str | None) -> list[Recipe]:
    """Return the shared surface, or the one that is `by` a covariate."""
    plane = setting.plane
    assert plane is not None
    most = int(np.clip(1 << (plane.points // 2).bit_length(), _FEWEST_WAVES, _MOST_WAVES))
    if by is not None:
        most = min(most, _MOST_WAVES // 2)
    if by is not None or term.size is not None:
        single = _part(_SIZE if term.size is None else term.size, _SINGLE, 2 * most, plane)
        return [Recipe(single, _FEWEST_WAVES * (1 + (by in setting.inputs.levels)), most)]
    detail = replace(_part(_SIZE_OF_DETAIL, _DETAIL, 2 * most, plane), label="detail of field")
    return [Recipe(_part(_SIZE, _BROAD, _BROAD_WAVES, plane)), Recipe(detail, _FEWEST_WAVES, most)]


def changing_field(term: Stated, setting: Setting, *, beside_trend: bool) -> Recipe:
    """Beside a trend, each time's surface averages 0, so that the trend has all the change in the overall level."""
    plane, size = setting.plane, _SIZE if term.size is None else term.size
    assert plane is not None
    frequencies = _frequencies(_CHANGE, plane)[:, :_CHANGING_WAVES]
    changing = Changing.of(size, frequencies, matern(_CHANGE.knee, axes=3), _COSINES)
    if beside_trend:
        changing = replace(changing, centring=_centred(changing.in_space, plane).centring)
    scaling: dict[str, Any] = {"origin": as_leaf(np.zeros(3)), "scale": as_leaf(np.append(1 / plane.sides, 1))}
    return Recipe(Part(term=changing, effect="field", label=f"field by {TIME}", reads=(*PLACE, TIME), **scaling))


def _part(size: Any, band: _Band, count: int, plane: Plane) -> Part:
    waves = _centred(Waves.of(size, _frequencies(band, plane), matern(band.knee, axes=2), count), plane)
    scaling: dict[str, Any] = {"origin": as_leaf(np.zeros(2)), "scale": as_leaf(1 / plane.sides)}
    return Part(term=waves, effect="field", label="field", reads=PLACE, **scaling)


def _frequencies(band: _Band, plane: Plane) -> np.ndarray:
    frequencies = half_plane(plane.sides + band.margin, 64)
    return frequencies[:, np.hypot(*frequencies) >= band.lowest]


def _centred(waves: Waves, plane: Plane) -> Waves:
    return waves.centred_over(plane.middles * plane.sides, plane.exposure, with_slopes=False)
