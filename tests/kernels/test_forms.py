import jax
import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.integrate import quad

from jaxpp.data.box import Box
from jaxpp.data.polygon import Outline
from jaxpp.kernels import indicator, smooth
from jaxpp.numerics.categorical import draw_rows
from jaxpp.papers.mixture import regions
from tests.checks import SMALLEST_P
from tests.mixture_reference import HOLED

STRETCH = np.array([0.5])
FORMS = [
    *(smooth.Normal(width, STRETCH) for width in (0.01, 0.3, 1e4)),
    *(smooth.WrappedNormal(width, STRETCH) for width in (0.01, 0.29, 0.31, 5.0)),
    *(smooth.Circular(concentration, STRETCH) for concentration in (0.01, 5.0, 17.0, 1e4)),
    indicator.Window(0.4, STRETCH),
    *(indicator.Arc(width, STRETCH) for width in (0.4, 3.0)),
    *(indicator.Threshold(1.0, STRETCH, np.array([centre]), rising) for centre in (0, 0.4) for rising in (True, False)),
]


@pytest.mark.parametrize("form", FORMS, ids=lambda form: f"{type(form).__name__}-{form.width}")
def test_integrals_are_those_of_the_values(form):
    with jax.enable_x64(True):
        value, integral = (jax.jit(getattr(type(form), name)) for name in ("value", "integral"))
        for lower, upper, v in [(0, 1, 0.3), (0.1, 0.31, 0.3), (0.02, 0.7, 0.99), (0.5, 1, 0.05), (0.6, 0.61, 0.595)]:
            kinks = np.array([v, v - 0.2, v + 0.2, v - 0.02, v + 0.02, 0.4 - v, 0.4 + v]) % 1
            places = [np.array([float(x)]) for x in (lower, upper, v)]
            expected = quad(
                lambda x, v=places[2]: value(form, np.array([x]), v), lower, upper, points=kinks, epsabs=1e-13
            )[0]
            assert integral(form, *places) == pytest.approx(expected, rel=1e-9, abs=1e-11)


def test_a_far_tail_keeps_its_digits_in_float32():
    mass = smooth.Normal(np.float32(0.1), np.ones(1, np.float32)).integral(*jax.numpy.array([[0.0], [0.1], [1.0]]))
    assert mass == pytest.approx(stats.norm.sf(9) - stats.norm.sf(10), rel=1e-4)


@pytest.mark.parametrize("width", [0.012, 0.05, 0.4, 7.0])
def test_a_normal_on_a_turned_rectangle_with_a_hole(width):
    """In the rectangle's own axes the integral is a difference of products."""
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    outer, inner = np.array([[0, 0], [3, 1.2]]), np.array([[1, 0.3], [1.5, 0.9]])
    polygon = shapely.transform(shapely.box(*outer.ravel()) - shapely.box(*inner.ravel()), lambda xy: xy @ turn)
    box, rng = Box(*np.reshape(polygon.bounds, (2, 2))), np.random.default_rng(0)
    atoms = np.vstack([rng.uniform(-0.2, [3.2, 1.4], (3000, 2)), rng.normal(np.repeat(inner, 500, axis=0), width)])
    exact = [np.diff(stats.norm.cdf(sides[:, None], atoms, width), axis=0)[0].prod(axis=1) for sides in (outer, inner)]
    form = smooth.Normal(np.float32(width), 1 / (box.high - box.low))
    for widths in ((width, width), (0.01, 10)):
        region = jax.tree.map(jax.numpy.asarray, regions.of_polygon(Outline.of(polygon, box), 1.0, form, widths))
        found = jax.jit(type(region).integral)(region, form, box.position(atoms @ turn).T)
        assert np.abs(found - (exact[0] - exact[1])).max() < 3e-3 * np.max(exact[0] - exact[1])


def test_a_square_kernel_on_a_polygon_gives_the_shared_area():
    box, atoms = Box(*np.reshape(HOLED.bounds, (2, 2))), np.random.default_rng(0).uniform((0, 1), 3, (200, 2))
    form = indicator.Window(0.3, 1 / (box.high - box.low))
    region = jax.tree.map(jax.numpy.asarray, regions.of_polygon(Outline.of(HOLED, box), 1.0, form, (0.3, 0.3)))
    areas = shapely.area(shapely.intersection(shapely.box(*(atoms - 0.3).T, *(atoms + 0.3).T), HOLED))
    np.testing.assert_allclose(region.integral(form, jax.numpy.asarray(box.position(atoms).T)), areas, atol=1e-3 * 0.36)


@pytest.mark.parametrize("rows", [5, 56, 200])
def test_rows_are_drawn_in_proportion(rows, form):
    rng = np.random.default_rng(0)
    weights = np.float32(rng.random(rows) + 0.2) * (np.arange(rows) % 3 != 1)
    index = jax.jit(draw_rows)(np.tile(weights[:, None], 50_000), np.float32(rng.random(50_000)), 2.0)[0]
    counts, expected = np.bincount(index + 1, minlength=rows + 1), np.append(2.0, weights)
    assert not counts[expected == 0].any()
    assert stats.chisquare(counts[expected > 0], 50_000 * expected[expected > 0] / expected.sum()).pvalue > SMALLEST_P
