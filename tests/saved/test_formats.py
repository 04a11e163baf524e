"""Files saved in every released format open, and give the answers they gave then."""

import json
import pickle
import pickletools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statsmodels_penden import PenDensityResults
from statsmodels_penden._storage import FORMAT_VERSION

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("version_*/*.pickle"))
ROWS = pd.DataFrame({"g": ["a", "é"], "x": [2, 5], "y": [1.5, 3.0], "z": [0.3, 0.6]})
ROWS["person"], ROWS["stratum"] = ["p3", "unseen"], [1, 9]

# Version 0.1 refitted this model on finer knots of its own for its bands and tests, in silence.
# The file holds the rows and not that refit, so they now come from the saved knots.
RECOMPUTED = {"version_1/mixture": {"gap", "terms"}}


def bands(prediction):
    return prediction.summary_frame()[["estimate", "se", "lower", "upper"]]


def density(results):
    if isinstance(results, PenDensityResults):
        return results.pdf([0.5, 1.5], ROWS)
    return results.pdf(ROWS)


# A fixture's JSON file holds its answers to some of these. Add questions, but change none.
QUESTIONS = {
    "edf": lambda r: r.edf,
    "lam": lambda r: r.lam,
    "nobs": lambda r: r.nobs,
    "pdf": density,
    "llf": lambda r: r.llf,
    # PenDensity
    "params": lambda r: r.params,
    "intervals": lambda r: r.conf_int(),
    "df": lambda r: r.df_resid_inference,
    "bands": lambda r: bands(r.get_prediction([0.3, 0.6], ROWS, "quantile")),
    "density bands": lambda r: bands(r.get_prediction(r.ppf([0.6], ROWS).iloc[0], ROWS)),
    "statistics": lambda r: bands(r.get_prediction(["mean", "sd"], ROWS, "statistic")),
    "gap": lambda r: r.test_equal(ROWS).summary_frame()["statistic"],
    "terms": lambda r: r.wald_test_terms().summary_frame()["pvalue"],
    "fit": lambda r: np.log(r.test_fit().pvalue),
    "counterfactual": lambda r: r.counterfactual(assign={"g": "a"}).cdf(1.5),
    "counterfactual bands": lambda r: bands(
        r.counterfactual(assign={"g": "a"}).get_prediction([0.5], "quantile")
    ),
    "average of new rows": lambda r: r.counterfactual(ROWS, assign={"g": "a"}).cdf(1.5),
    "effects": lambda r: bands(r.effects([0.5])),
    "masses": lambda r: bands(r.get_prediction(None, ROWS, "mass")),
    "jump": lambda r: bands(r.test_jump(3)),
    "tail": lambda r: r.ppf([0.9999], ROWS),
    "tail bands": lambda r: bands(r.get_prediction([0.999], ROWS, "quantile")),
    # SSDensity
    "drop1": lambda r: r.drop1()["ratio"],
    "theta": lambda r: r.theta,
    "normalized": lambda r: float(r.normalized),
    "conditional": lambda r: r.conditional({"z": 0.3}).pdf(ROWS.drop(columns="z")),
    "marginal": lambda r: r.marginal("y").cdf([1.5, 3.0]),
}


def answers(results, questions):
    return {name: np.ravel(QUESTIONS[name](results)).tolist() for name in questions}


def label(path):
    return f"{path.parent.name}/{path.stem}"


def test_every_version_has_fixtures():
    versions = {f"version_{number}" for number in range(1, FORMAT_VERSION + 1)}
    assert {path.parent.name for path in FILES} == versions


@pytest.mark.parametrize("path", FILES, ids=label)
@pytest.mark.filterwarnings(
    "ignore:The data reject", "ignore:The chosen knots", "ignore:This fit with method"
)
def test_saved_results_open_whole(path):
    content = path.read_bytes()
    results = pickle.loads(content)
    # A fit gives the same answers with its data and without, so the two files share them.
    saved = json.loads(path.with_name(f"{path.stem.removesuffix('_alone')}.json").read_text())
    if b"cloudpickle" in content and sys.implementation.cache_tag.encode() not in content:
        # A saved function runs only in its own version of Python, so new rows cannot be asked for.
        saved = {name: saved[name] for name in ("edf", "lam", "nobs", "llf", "params")}
    found = answers(results, saved)
    if recomputed := RECOMPUTED.get(label(path)):
        saved = {name: values for name, values in saved.items() if name not in recomputed}
        for each in (saved, found):
            each["bands"] = np.reshape(each["bands"], (-1, 4))[:, :2]  # the estimate and its se
    for name, expected in saved.items():
        assert_allclose(found[name], expected, rtol=1e-5, atol=1e-9, err_msg=name)
    assert f"{results.nobs:.0f}" in results.summary().as_text()


@pytest.mark.parametrize("path", FILES, ids=label)
def test_files_name_no_private_module_of_a_dependency(path):
    texts = [arg for _, arg, _ in pickletools.genops(path.read_bytes()) if isinstance(arg, str)]
    private = ("numpy._", "numpy.core", "pandas.", "formulaic.", "scipy.", "statsmodels.")
    assert [text for text in texts if text.startswith(private)] == []
