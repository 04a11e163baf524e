"""One replication of a cell: one fit, and every check that it can serve."""

import warnings
import zlib

import numpy as np
from calibration_cells import SETTINGS
from scipy import stats

from statsmodels_penden import PenDensity

ALPHA = 0.05
CURVES = {"pdf": "pdf", "cdf": "cdf", "quantile": "ppf"}


def fit(cell, replication):
    """Return the sample, which depends only on the cell and the replication, and its fit."""
    data = cell.sample(np.random.default_rng([zlib.crc32(cell.name.encode()), replication]))
    model = PenDensity.from_formula(cell.formula, data, **SETTINGS[cell.setting], **cell.options)
    if cell.clustered:
        return data, model.fit(cov_type="cluster", cov_kwds={"groups": "cluster"})
    return data, model.fit()


def replicate(cell, replication):
    """Return each check's outcome: a rejection, or the share of points or curves covered."""
    with warnings.catch_warnings():
        # Every replication counts, whatever the fit warns of.
        warnings.simplefilter("ignore")
        return check(cell, *fit(cell, replication))


def check(cell, data, results):
    if cell.table == "decomposition":
        return _decomposition(cell, results)
    return _tests(cell, data, results) | _bands(cell, results)


def _tests(cell, data, results):
    equal = results.test_equal()
    pvalues = {
        "pair": equal.joint_pvalue,
        "term": results.wald_test_terms().pvalues[0],
        "dominance": results.test_dominance({"g": len(cell.sizes) - 1}, {"g": 0}).pvalue,
    }
    if len(cell.sizes) > 2:
        pairs = equal.summary_frame()
        pvalues |= {
            "pair": pairs["pvalue"].to_numpy(),
            "joint": equal.joint_pvalue,
            "Holm": pairs["pvalue_adj"].min(),
        }
    samples = [group.to_numpy() for _, group in data.groupby("g")["y"]]
    if cell.table == "null" and len(samples) == 2:
        # Its size is known to be 5%, so it shows how unusual these samples are.
        pvalues["control"] = stats.cramervonmises_2samp(*samples, method="asymptotic").pvalue
    if not cell.is_null:
        pvalues["KS"] = stats.ks_2samp(*samples).pvalue
        pvalues["AD"] = stats.anderson_ksamp(samples).pvalue
    return {name: float(np.mean(pvalue < ALPHA)) for name, pvalue in pvalues.items()}


def _curves(cell):
    """Yield each kind of curve, its points, and its value under each of the cell's truths."""
    for which, method in CURVES.items():
        at = cell.levels if which == "quantile" else cell.points
        yield which, at, np.array([getattr(truth, method)(at) for truth in cell.truths])


def _bands(cell, results):
    # The first and the last group with 200 rows; where there is none, the first two.
    large = [g for g, size in enumerate(cell.sizes) if size >= 200] or [0, 1]
    first, last, found = large[0], large[-1], {}
    for which, at, truth in _curves(cell):
        if cell.is_null or which == "pdf":
            bands = results.get_prediction(at, {"g": [first, last]}, which)
            found |= _coverage(which, bands, truth[[first, last]])
        if not cell.is_null or (cell.table == "survey" and which == "cdf"):
            contrast = results.contrast({"g": first}, {"g": last}, at, which)
            found |= _coverage(f"{which} contrast", contrast, truth[[last]] - truth[[first]])
    return found


def _decomposition(cell, results):
    found, between = {}, results.counterfactual(assign={"g": 0})
    share = cell.sizes[0] / sum(cell.sizes)
    for which, at, (first, middle, second) in _curves(cell):
        truth = np.array([second - first, middle - first, second - middle])
        bands = results.decompose("g", at, which)
        found |= _coverage(which, bands, truth, ["total", "composition", "structure"])
        # With the groups' sizes fixed by design, this band errs on the wide side.
        if which == "cdf":
            truth = share * first + (1 - share) * middle
            found |= _coverage("cdf counterfactual", between.get_prediction(at, which), truth[None])
    return found


def _coverage(name, prediction, truth, parts=None):
    found = {}
    for simultaneous in (False, True):
        frame = prediction.summary_frame(ALPHA, simultaneous)
        lower, upper = (frame[end].to_numpy().reshape(truth.shape) for end in ("lower", "upper"))
        inside = (lower <= truth) & (truth <= upper)
        by_curve = inside.all(axis=1) if simultaneous else inside.mean(axis=1)
        kind = "simultaneous" if simultaneous else "pointwise"
        if parts is None:
            found[f"{name}: {kind}"] = float(by_curve.mean())
        else:
            for part, covered in zip(parts, by_curve, strict=True):
                found[f"{name} {part}: {kind}"] = float(covered)
    return found
