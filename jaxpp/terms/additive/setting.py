"""What the default priors scale to, and what they give."""

from typing import NamedTuple

import numpy as np

from jaxpp.data.timeline import Timeline
from jaxpp.terms.additive.inputs import Inputs
from jaxpp.terms.additive.parts import Part


class Plane(NamedTuple):
    """A map's window."""

    sides: np.ndarray  # (2,) of its box, as shares of the longer
    middles: np.ndarray  # (cells, 2) the positions of the lattice's cells that have some exposure
    exposure: np.ndarray  # (cells,)
    points: int


class Setting(NamedTuple):
    line: Timeline
    inputs: Inputs
    shortest_wave: float  # that the rows can show, in the data's unit
    middles: np.ndarray  # the positions over which a trend averages 0: those of the rows, or of subjects' events
    cuts: np.ndarray  # the positions at which a rough trend may jump, with 0 and 1
    exposure: float  # in all, on the unit interval
    bins: np.ndarray | None = None  # for subjects, the edges between which the intensity is constant
    plane: Plane | None = None  # for points


class Recipe(NamedTuple):
    part: Part  # with up to twice the `most` waves, by which to judge whether those are enough
    fewest: int = 0  # waves, or 0 if its resolution is fixed
    most: int = 0
