"""What a notebook shows, and how plots fit into the panels of a figure."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxpp as pp


def test_a_posterior_shows_its_parameters_and_its_notes(coal_fit):
    html = coal_fit._repr_html_()
    assert "Posterior of GammaChain" in html and "<th>smoothing</th>" in html and "191 events" in html
    assert f"<td>{coal_fit.expected_count().mean:.4g}</td>" in html and "intensity[" not in html


def test_an_estimate_shows_its_values_and_shortens_a_long_table(coal_fit):
    few, many = coal_fit.intensity([1860, 1900]), coal_fit.intensity(np.linspace(1860, 1950, 91))
    for text in (repr(few), few._repr_html_()):
        assert "1900" in text and f"{few.mean[1]:.4g}" in text and f"{few.interval()[0][0]:.4g}" in text
    assert repr(many).startswith("Estimate(shape=(91,))") and len(repr(many).splitlines()) < 20
    assert f"{coal_fit.expected_count().mean:.4g}" in coal_fit.expected_count()._repr_html_()


@pytest.mark.parametrize("size", [0, 100_000])
def test_showing_an_empty_or_a_huge_estimate_evaluates_nothing(size):
    def evaluate(_columns):
        raise AssertionError("It was evaluated.")

    estimate = pp.Estimate(evaluate, (4, 1000), np.arange(size))
    assert repr(estimate) == f"Estimate(shape=({size},))" and "to_frame()" in estimate._repr_html_()


@pytest.mark.parametrize(
    ("data", "shown"),
    [
        (pp.Events([], (0, 1)), "0 events"),
        (pp.Events(["2024-03-04 08:50", "2024-03-06 12:05"]), "2024-03-06 12:05"),
        (pp.Events.from_counts([31, 24], [0, 7, 14]), "<td>24</td>"),
        (pp.Points(pd.DataFrame({"<east>": [0.25], "north": [0.5]}), [(0, 1), (0, 1)]), "&lt;east&gt;"),
        (pp.Points([[0.5, 0.5]], [(0, 1), (0, 1)], marks={"age": [61]}, population={"age": [40, 70]}), "<td>61"),
        (pp.datasets.veteran(), "<td>squamous</td>"),
        (pp.datasets.cgd(), "128 subjects"),
        (pp.datasets.bladder(), "<th>count</th>"),
    ],
)
def test_data_show_what_they_are_and_their_first_rows(data, shown):
    html = data._repr_html_()
    assert f"<b>{type(data).__name__}</b>" in html and shown in html and html.count("<tr") <= 6


def test_a_plot_keeps_room_for_the_panels_that_share_its_axis():
    axes = Figure().subplots(1, 2, sharey=True)
    for ax, rate in zip(axes, (500, 5), strict=True):
        pp.fit(pp.simulate(rate, (0, 1)), pp.IndependentGamma(1)).plot(ax)
    assert axes[0].get_ylim()[1] > 500


@pytest.mark.parametrize(("width", "labels"), [(3.5, 5), (8, 9)])
def test_a_narrow_plot_of_a_day_has_fewer_labels(width, labels):
    post = pp.fit(pp.Events(["2024-03-04 08:50", "2024-03-05 17:20"], period="day"), pp.IndependentGamma(2))
    texts = [label.get_text() for label in post.plot(Figure((width, 3)).subplots()).get_xticklabels()]
    assert (len(texts), texts[len(texts) // 2]) == (labels, "12:00")
