"""Files saved in every released format open, and give the answers they gave then."""

import json
import pickle
import pickletools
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
ROWS["person"] = ["p3", "unseen"]


# Version 0.1 refitted this model on finer knots of its own for its bands and tests, in silence.
# The file holds the rows and not that refit, so they now come from the saved knots.
RECOMPUTED = {"version_1/mixture": {"gap", "terms"}}


def answers(results):
    found = {"edf": results.edf, "lam": results.lam, "nobs": results.nobs}
    if isinstance(results, PenDensityResults):
        bands = results.get_prediction([0.3, 0.6], ROWS, "quantile").summary_frame()
        found |= {
            "params": results.params,
            "llf": results.llf,
            "pdf": results.pdf([0.5, 1.5], ROWS),
            "bands": bands[["estimate", "se", "lower", "upper"]],
            "gap": results.test_equal(ROWS).summary_frame()["statistic"],
            "terms": results.wald_test_terms().summary_frame()["pvalue"],
        }
        rows = ROWS if "person" in results.model.formula else None
        found["counterfactual"] = results.counterfactual(rows, assign={"g": "a"}).cdf(1.5)
        if results.cov_type == "survey":
            found["fit"] = np.log(results.test_fit().pvalue)
            found["errors"] = results.describe(ROWS)[["mean", "mean_se", "sd_se"]]
        if "Jumps" in str(results.summary()):
            found["jump"] = results.test_jump(3).summary_frame()[["estimate", "se"]]
            found["tail"] = results.ppf([0.9999])
            found["tail bands"] = results.get_prediction([0.999], which="quantile").summary_frame()[
                "upper"
            ]
        if results.model.endog_names == "hours":
            found["masses"] = results.get_prediction(None, ROWS, "mass").summary_frame()["upper"]
            found["density bands"] = results.get_prediction([20], ROWS).summary_frame()["upper"]
    else:
        found |= {"pdf": results.pdf(ROWS), "drop1": results.drop1()["ratio"]}
    return {name: np.ravel(value).tolist() for name, value in found.items()}


def test_every_version_has_fixtures():
    versions = {f"version_{number}" for number in range(1, FORMAT_VERSION + 1)}
    assert {path.parent.name for path in FILES} == versions


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
@pytest.mark.filterwarnings("ignore:The data reject", "ignore:This fit with method")
def test_saved_results_open_whole(path):
    results = pickle.loads(path.read_bytes())
    found = answers(results)
    saved = json.loads(path.with_suffix(".json").read_text())
    if recomputed := RECOMPUTED.get(f"{path.parent.name}/{path.stem}"):
        saved = {name: values for name, values in saved.items() if name not in recomputed}
        for each in (saved, found):
            each["bands"] = np.reshape(each["bands"], (-1, 4))[:, :2]  # the estimate and its se
    for name, expected in saved.items():
        assert_allclose(found[name], expected, rtol=1e-5, atol=1e-9, err_msg=name)
    assert "200" in results.summary().as_text()


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_files_name_no_private_module_of_a_dependency(path):
    texts = [arg for _, arg, _ in pickletools.genops(path.read_bytes()) if isinstance(arg, str)]
    private = ("numpy._", "numpy.core", "pandas.", "formulaic.", "scipy.", "statsmodels.")
    assert [text for text in texts if text.startswith(private)] == []
