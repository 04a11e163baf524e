import numpy as np
import pandas as pd
import pytest

from statsmodels_penden import PenDensity


@pytest.fixture(scope="package")
def data():
    """Three groups shifted by (0, 0, 1), and a factor u that is related to g but not to y."""
    rng = np.random.default_rng(1)
    g = np.repeat(list("abc"), 200)
    return pd.DataFrame(
        {
            "y": rng.gamma(6, 0.4, 600) + (g == "c"),
            "g": g,
            "u": 1 * (rng.random(600) < np.where(g == "c", 0.7, 0.4)),
            "w": rng.integers(1, 4, 600),
            "cluster": rng.integers(0, 40, 600),
        }
    )


@pytest.fixture(
    scope="package",
    params=[{}, {"knots": "equal", "smoothing": "global"}],
    ids=["default", "classic"],
)
def setting(request):
    return request.param


@pytest.fixture(scope="package")
def results(data, setting):
    return PenDensity.from_formula("y ~ g + C(u)", data, **setting).fit()


@pytest.fixture(scope="package")
def outputs():
    """Every number that inference gives for "y ~ g + C(u)", in units of the original response."""

    def outputs(results, scale=1.0, shift=0.0):
        first, second, found = {"g": "a", "u": 0}, {"g": "c", "u": 0}, {}
        y, averaged = (
            shift + scale * np.array([1.5, 2.5, 4]),
            results.counterfactual(assign={"u": 1}),
        )
        for which, at, unit in (
            ("pdf", y, 1 / scale),
            ("cdf", y, 1),
            ("quantile", [0.2, 0.7], scale),
        ):
            for name, prediction in {
                "band": results.get_prediction(at, which=which),
                "averaged": averaged.get_prediction(at, which),
                "contrast": results.contrast(first, second, at, which),
                "decomposition": results.decompose("u", at, which),
            }.items():
                frame = prediction.summary_frame(simultaneous=True)
                moved = shift * (which == "quantile" and name in ("band", "averaged"))
                found[which, name] = (frame[["estimate", "lower", "upper"]] - moved) / unit
                found[which, name, "se"] = frame["se"] / unit
        equal = results.test_equal()
        return found | {
            "describe": results.describe()[["sd", "mean_se", "sd_se", "25%_se"]] / scale,
            "pairs": equal.summary_frame()[["statistic", "pvalue"]],
            "joint": np.log(equal.joint_pvalue),
            "terms": results.wald_test_terms().summary_frame(),
            "dominance": np.log(results.test_dominance(first, second).pvalue),
        }

    return outputs


@pytest.fixture(scope="package")
def assert_same():
    def assert_same(actual, expected, tolerance):
        for name, values in expected.items():
            reach = tolerance * np.abs(np.asarray(values)).max()
            np.testing.assert_allclose(actual[name], values, rtol=0, atol=reach, err_msg=str(name))

    return assert_same
