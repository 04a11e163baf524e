"""Plots of counterfactuals, and of contrasts on another scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsmodels_penden.exceptions import DataError

NAMES = ["g = a for all", "g = b for all"]


@pytest.fixture(scope="module")
def floored(data):
    return data.assign(y=np.maximum(data["y"] + data["h"], 0))


@pytest.fixture(scope="module")
def results(fit, floored):
    return fit("y ~ C(g) * h", floored)


@pytest.fixture(scope="module")
def arms(results):
    return [results.counterfactual(assign={"g": g}) for g in "ab"]


def legend_of(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@pytest.mark.parametrize(("plot", "which"), [("plot_density", "pdf"), ("plot_cdf", "cdf")])
def test_curves_are_the_averages_of_the_groups(results, arms, floored, drawn, plot, which):
    figure, share = getattr(results, plot)(arms, mark=1), floored["h"].mean()
    assert legend_of(figure) == NAMES
    for g, arm, line, band in zip(
        "ab", arms, drawn(figure, "fit"), drawn(figure, "band"), strict=True
    ):
        x, y = line.get_data()
        groups = getattr(results, which)(x, {"g": g, "h": [0, 1]})
        assert_allclose(y, groups @ [1 - share, share], atol=1e-9)
        corners, table = band.get_paths()[0].vertices, arm.get_prediction(x[99], which)
        assert_allclose(np.sort(corners[corners[:, 0] == x[99], 1]), table.conf_int()[0])


def test_stems_are_the_standardized_shares(results, arms, floored, drawn):
    cells = (floored["y"] == 0).groupby([floored["g"], floored["h"]]).mean().unstack()
    shares = cells @ floored["h"].value_counts(normalize=True)
    figure = results.plot_density(arms)
    heights = [dot.get_ydata()[0] for dot in drawn(figure, "mass")]
    [right] = figure.axes[0].child_axes
    figure.canvas.draw()
    scale = right.get_ylim()[1] / figure.axes[0].get_ylim()[1]
    assert_allclose(np.multiply(heights, scale), shares, atol=0.01)
    assert len(drawn(figure, "mass band")) == 2


def test_names_and_panels(results, arms):
    assert [ax.get_title() for ax in results.plot_cdf(arms, panels=True).axes] == NAMES
    assert results.plot_density(arms[0], components=True).axes[0].get_title() == NAMES[0]
    assert legend_of(results.plot_lorenz(arms)) == NAMES
    assert legend_of(results.plot_cdf(arms, labels={NAMES[0]: "A"})) == ["A", NAMES[1]]
    assert legend_of(results.plot_contrast(*arms)) == [f"({NAMES[1]}) minus ({NAMES[0]})"]
    with pytest.raises(DataError, match="no rows of its own"):
        results.plot_density(arms, histogram=True)
    with pytest.raises(ValueError, match="True or False"):
        results.plot_density(arms, panels="g")


@pytest.mark.parametrize("at", [None, np.linspace(0.5, 30, 40)], ids=["default", "given"])
def test_a_contrast_of_densities_on_another_scale(results, arms, drawn, at):
    figure = results.plot_contrast(*arms, at, transform=np.exp)
    x, y = drawn(figure, "fit")[0].get_data()
    expected = (arms[1].pdf(np.log(x)) - arms[0].pdf(np.log(x))) / x
    assert_allclose(y[1:], expected[1:], atol=1e-4)
    assert drawn(figure, "mass")[0].get_xdata() == [1] and figure.axes[0].get_xlabel() == "exp(y)"
    x, y = drawn(results.plot_contrast(*arms, at, "cdf", transform=np.exp), "fit")[0].get_data()
    jump = results.contrast(*arms, None, "mass").summary_frame()["estimate"].item()
    assert_allclose(y[np.isclose(x, 1, rtol=1e-12)][[0, -1]], [0, jump], atol=1e-9)


def test_a_contrast_of_quantiles_on_another_scale(two, data, drawn):
    figure = two.plot_contrast(which="quantile", transform=np.exp)
    levels, gaps = drawn(figure, "fit")[0].get_data()
    first, second = (np.exp(y).quantile(levels) for _, y in data.groupby("g")["y"])
    assert_allclose(gaps, second - first, rtol=0.08)
    for plot in (two.plot_density, two.plot_cdf):
        with pytest.raises(TypeError, match=r"takes no transform.*get_prediction"):
            plot(transform=np.exp)
