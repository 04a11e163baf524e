"""Quantities beyond a top code warn; those within it do not, and warnings are errors here."""

import pickle

import numpy as np
import pandas as pd
import pytest

from statsmodels_penden import PenDensity
from statsmodels_penden.exceptions import IdentificationWarning

LOW, HIGH, NONE = ({"g": [g]} for g in ("low", "high", "none"))


@pytest.fixture(scope="module")
def coded():
    """Standard normal in each group: top-coded at 0.5, at 1.2, or not at all."""
    rng = np.random.default_rng(0)
    y, code = rng.normal(size=900), np.repeat([0.5, 1.2, np.inf], 300)
    g, upper = np.repeat(["low", "high", "none"], 300), np.where(y > code, np.inf, y)
    return pd.DataFrame({"lo": np.minimum(y, code), "up": upper, "g": g, "x": rng.random(900)})


@pytest.fixture(scope="module", params=["with data", "saved without"])
def results(request, coded):
    results = PenDensity.from_formula("Interval(lo, up) ~ g", coded).fit()
    if request.param == "with data":
        return results
    results.remove_data()
    return pickle.loads(pickle.dumps(results))


BEYOND_THE_LOW_CODE = {
    "pdf": lambda r, g: r.pdf([0, 1], g),
    "sf": lambda r, g: r.sf(1, g),
    "ppf": lambda r, g: r.ppf(0.8, g),
    "predict": lambda r, g: r.predict(g | {"lo": [1.0], "up": [1.0]}),
    "band": lambda r, g: r.get_prediction(1, g, "cdf"),
    "quantile band": lambda r, g: r.get_prediction(0.8, g, "quantile"),
    "contrast": lambda r, g: r.contrast(NONE, g, 0.8, "quantile"),
    "distribution": lambda r, g: r.get_distribution(g).isf(0.2),
    "expectation": lambda r, g: r.get_distribution(g).expect(lb=0.8, ub=1),
    "lower shortfall": lambda r, g: r.get_distribution(g).expected_shortfall(0.8),
    "counterfactual": lambda r, g: r.counterfactual(assign={"g": g["g"][0]}).get_prediction(1),
}
BEYOND_ANY_CODE = {
    "mean": lambda r, g: r.get_distribution(g).mean(),
    "std": lambda r, g: r.get_distribution(g).std(),
    "draws": lambda r, g: r.get_distribution(g).rvs(100),
    "variance": lambda r, g: r.predict(g, "var"),
    "describe": lambda r, g: r.describe(g),
    "upper shortfall": lambda r, g: r.get_distribution(g).expected_shortfall(0.5, tail="upper"),
}


@pytest.mark.parametrize("name", [*BEYOND_THE_LOW_CODE, *BEYOND_ANY_CODE])
def test_each_group_has_its_own_code(results, name):
    call = (BEYOND_THE_LOW_CODE | BEYOND_ANY_CODE)[name]
    with pytest.warns(IdentificationWarning, match=r"above the top code \(0.5\)") as seen:
        call(results, LOW)
    assert seen[0].filename == __file__
    call(results, HIGH if name in BEYOND_THE_LOW_CODE else NONE)


def test_what_is_within_the_codes_is_silent_and_right(results):
    assert results.cdf([0.5, np.inf], LOW).iloc[0, 0] == pytest.approx(0.69, abs=0.06)
    shortfall = results.get_distribution(LOW).expected_shortfall(0.5)
    assert shortfall == pytest.approx(-0.8, abs=0.12)
    assert results.test_equal().joint_pvalue > 0.05
    assert results.test_dominance(LOW, NONE).pvalue > 0.05


def test_bottom_codes_with_a_numeric_covariate(coded):
    results = PenDensity.from_formula("Interval(-up, -lo) ~ g + x", coded).fit()
    assert np.isfinite(results.resid).all() and np.isfinite(results.fittedvalues).all()
    results.cdf(-1, HIGH | {"x": [0.123]})
    with pytest.warns(IdentificationWarning, match=r"below the bottom code \(-0.5\)"):
        results.cdf(-1, LOW | {"x": [0.123]})
