import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from statsmodels_penden import PenDensity


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def data():
    rng = np.random.default_rng(0)
    g = rng.choice(["a", "b"], 600, p=[0.6, 0.4])
    y = rng.normal(size=600) + (g == "b")
    return pd.DataFrame(
        {
            "y": y,
            "g": g,
            "h": rng.integers(2, size=600),
            "x": rng.uniform(size=600),
            "w": rng.integers(1, 4, size=600) + 3.0 * (y > 1),
            "school": rng.integers(40, size=600),
        }
    )


@pytest.fixture(scope="session")
def fit():
    """A small, quick fit: reports do not depend on how well the smoothing was chosen."""

    def fit(formula, data, options=None, **settings):
        model = PenDensity.from_formula(formula, data, **{"n_basis": 24} | settings)
        return model.fit(**{"lam": 1.0} | (options or {}))

    return fit


@pytest.fixture(scope="session")
def two(fit, data):
    return fit("y ~ C(g)", data)


@pytest.fixture(scope="session")
def top_coded(fit, data):
    """Group a is top-coded at 0.8 and group b at 2.2."""
    code = np.where(data["g"] == "a", 0.8, 2.2)
    ends = {"lo": np.minimum(data["y"], code), "hi": np.where(data["y"] < code, data["y"], np.inf)}
    return fit("Interval(lo, hi) ~ C(g)", data.assign(**ends))


@pytest.fixture(scope="session")
def awkward(fit):
    """Labels that HTML, LaTeX, a spreadsheet or matplotlib would take for code."""
    labels = ["<b>", "a_b & c", "x,y", "=1+1", "$5 to $\\9", "_hidden"]
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"$y_$": rng.normal(size=300), "g": np.repeat(labels, 50)})
    return fit("`$y_$` ~ C(g)", frame), sorted(labels)


@pytest.fixture(scope="session")
def drawn():
    """The artists of one kind in a figure, panel by panel."""

    def drawn(figure, kind):
        return [a for ax in figure.axes for a in ax.get_children() if a.get_gid() == kind]

    return drawn
