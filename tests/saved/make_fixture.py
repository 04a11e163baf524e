"""Save results in the current format, with their answers. Run once per format version."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd

from statsmodels_penden import PenDensity, SSDensity, Survey
from statsmodels_penden._storage import FORMAT_VERSION


def fits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.choice(["a", "é"], 200), "x": rng.integers(0, 8, 200)})
    data["y"] = rng.gamma(3 + (data["g"] == "a"))
    data["w"], data["z"] = rng.uniform(1, 2, 200), rng.random(200)
    data["lower"], data["upper"] = data["y"].clip(upper=9), data["y"].mask(data["y"] > 9, np.inf)
    formula = "np.log(y) ~ C(g) + bs(x, df=3)"
    yield "mixture", PenDensity.from_formula(formula, data, n_basis=13).fit(), False
    classic = {"knots": "equal", "smoothing": "global", "basis": "gaussian", "n_basis": 21}
    yield "classic", PenDensity.from_formula("y ~ g + center(x)", data, **classic).fit(), True
    survey = PenDensity.from_formula(
        "Interval(lower, upper) ~ g", data, sampling_weights="w", support=(0, None)
    )
    yield "survey", survey.fit(cov_type="cluster", cov_kwds={"groups": np.arange(200) // 5}), True
    data["hours"] = np.where(data["z"] < 0.3, 0, 5 * np.ceil(data["y"]))
    hours = PenDensity.from_formula("hours ~ g", data, n_basis=17)
    yield "masses", hours.fit(smoothness=1.5), False
    yield (
        "masses_alone",
        hours.fit(cov_type="cluster", cov_kwds={"groups": np.arange(200) // 5}),
        True,
    )
    data["stratum"] = np.arange(200) % 4
    staged = Survey("w", clusters=np.arange(200) // 10, strata="stratum")
    yield (
        "stratified",
        PenDensity.from_formula("y ~ g", data, survey=staged, n_basis=11).fit(),
        False,
    )
    replicates = data[["w"]].to_numpy() * rng.choice([0.5, 1.5], (200, 12))
    replicated = Survey("w", replicates=replicates, scale=4 / 12)
    curved = PenDensity.from_formula(
        "np.log(y + (x - 3.5) ** 2) ~ g + x", data, survey=replicated, n_basis=9, shrink_terms=True
    )
    yield "replicates", curved.fit(), False
    yield "misfit_alone", curved.fit(), True
    data["person"] = [f"p{number}" for number in np.arange(200) // 5]
    data["wave"] = np.sin(5 * data["z"]) + np.exp(3 * data["z"] - 3) * rng.normal(size=200)
    yield "smooth", PenDensity.from_formula("wave ~ s(z) + g", data).fit(), False
    panel = PenDensity.from_formula("y ~ s(z, k=5, by=g) + s(person)", data)
    yield "panel", panel.fit(), False
    yield "panel_alone", panel.fit(), True
    broken = PenDensity.from_formula("Interval(lower, upper) ~ g", data, jumps=[3], tails="pareto")
    yield "jump_and_tails", broken.fit(), True
    yield "joint", SSDensity.from_formula("~ np.log(y) * g", data).fit(), False
    yield "plane", SSDensity.from_formula("~ plane(y, z) + g", data).fit(skip_iter=True), True
    yield (
        "sphere",
        SSDensity.from_formula("~ sphere(y, z)", data, domain={"y": (0, 20), "z": (0, 1)}).fit(),
        False,
    )
    yield "pseudo", SSDensity.from_formula("~ y * z", data).fit(method="pseudo"), True


if __name__ == "__main__":
    here = Path(__file__).parent
    answers = runpy.run_path(str(here / "test_formats.py"))["answers"]
    folder = here / f"version_{FORMAT_VERSION}"
    folder.mkdir()
    for name, results, remove_data in fits():
        expected = answers(results)
        results.save(folder / f"{name}.pickle", remove_data=remove_data)
        (folder / f"{name}.json").write_text(
            pd.Series(expected).to_json(double_precision=15) + "\n"
        )
