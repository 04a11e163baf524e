"""The options of the model and of `fit`, and the errors for wrong ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from statsmodels_penden import PenDensity
from statsmodels_penden.exceptions import ConvergenceWarning, DataError, ModelSizeError

Y = np.random.default_rng(0).gamma(3, size=300)
CLASSIC = {"knots": "equal", "smoothing": "global"}


@pytest.mark.parametrize("options", [{}, CLASSIC])
@pytest.mark.parametrize("fixed", [{}, {"lam": 10}])
def test_stopping_early_is_reported(options, fixed):
    with pytest.warns(ConvergenceWarning, match="maxiter=1"):
        assert not PenDensity(Y, **options).fit(maxiter=1, **fixed).converged


def test_lam_start_does_not_choose_between_two_fixed_points():
    # Narrow peaks on a normal: both a rough and a nearly normal fit satisfy the rule.
    rng = np.random.default_rng(3)
    y = np.r_[rng.normal(size=400), rng.normal(rng.integers(-2, 3, 400) / 2, 0.1)]
    model = PenDensity(y, **CLASSIC)
    first, *others = (model.fit(lam_start=start) for start in (1, 500, 1e7))
    for other in others:
        assert_allclose(other.fittedvalues, first.fittedvalues, atol=1e-5)


def test_the_global_lam_is_the_published_fixed_point():
    results = PenDensity(Y, **CLASSIC).fit()
    roughness = np.sum(np.diff(np.insert(results.params.to_numpy(), 20, 0), 3) ** 2)
    assert results.lam.item() == pytest.approx((results.edf - 2) / roughness, rel=1e-3)
    assert results.history["lam"].iloc[[0, -1]].tolist() == pytest.approx([500, results.lam.item()])


@pytest.mark.parametrize("penalty_order", [1, 2, 3, 6])
def test_an_infinite_lam_leaves_the_polynomial(penalty_order):
    results = PenDensity(Y, penalty_order=penalty_order, **CLASSIC).fit(lam=np.inf)
    assert results.edf == pytest.approx(penalty_order - 1, abs=1e-3)


def test_no_penalty_on_steps_is_the_histogram():
    y = np.random.default_rng(1).random(500)
    heights, edges = np.histogram(y, bins=8, density=True)
    results = PenDensity(y, order=1, n_basis=8, **CLASSIC).fit(lam=0)
    assert_allclose(results.pdf((edges[1:] + edges[:-1]) / 2), heights, rtol=1e-5)


def test_one_number_means_the_same_under_both_smoothings():
    fits = [PenDensity(Y, knots="equal", smoothing=s).fit(lam=50) for s in ("adaptive", "global")]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-5)


def test_disp_prints_each_update(capsys):
    results = PenDensity(Y).fit(disp=True)
    assert capsys.readouterr().out.count("log-likelihood") == len(results.history)
    PenDensity(Y).fit().summary()
    assert capsys.readouterr().out == ""


def test_disp_shows_the_knots_and_the_inference(capsys):
    data = {"y": Y, "x": np.linspace(0, 1, len(Y))}
    model = PenDensity.from_formula("y ~ x", data, disp=True)
    assert "Choosing the knots\n  trying equal" in capsys.readouterr().out
    results = model.fit()
    assert "log-likelihood" in capsys.readouterr().out
    results.summary()
    shown = capsys.readouterr().out
    assert all(each in shown for each in ("Testing the terms", "Reweighting", "Averaging"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"nbasis": 20}, TypeError, "no option 'nbasis'. Did you mean n_basis"),
        ({"lam": 1}, TypeError, "option of fit"),
        ({"basis": "wavelet"}, ValueError, "basis must be one of"),
        ({"smoothing": "local"}, ValueError, "smoothing must be one of"),
        ({"order": 0}, ValueError, "order must be between"),
        ({"n_basis": 20.5}, TypeError, "whole number"),
        ({"n_basis": 10, "border": 5}, ValueError, "too few"),
        ({"knots": 20}, ValueError, "use n_basis"),
        ({"knots": [0, 5, 5, 30]}, ValueError, "strictly increasing"),
        ({"knots": [1, 2, 3, 4, 5]}, DataError, "must cover the data"),
        ({"knots": [0, 5, 9, 30], "n_basis": 9}, ValueError, "fixes the basis at 5"),
        ({"basis": "gaussian", "knots": "sinh"}, ValueError, "needs equal knots"),
        ({"basis": "gaussian", "support": (0, None)}, ValueError, "mass everywhere"),
        ({"support": 0}, ValueError, "must be .lower, upper"),
        ({"support": (1, 0)}, ValueError, "must be below"),
        ({"rounding": 0}, ValueError, "rounding must be positive"),
        ({"binning": "no"}, TypeError, "True or False"),
    ],
)
def test_wrong_model_options(options, error, message):
    with pytest.raises(error, match=message):
        PenDensity(Y, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "bfgs"}, TypeError, "method"),
        ({"lam": -1}, ValueError, "negative"),
        ({"lam": [1, 2]}, ValueError, "2 values"),
        ({"lam": {"x": 1}}, ValueError, "labels"),
        ({"start_params": [0, 0]}, ValueError, "start_params must be 40"),
        ({"cov_type": "HAC"}, ValueError, "cov_type must be one of"),
        ({"cov_type": "cluster"}, ValueError, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "g"}}, ValueError, "are for cov_type='cluster'"),
    ],
)
def test_wrong_fit_options(options, error, message):
    with pytest.raises(error, match=message):
        PenDensity(Y, **CLASSIC).fit(**options)


def test_a_design_without_a_constant_is_refused():
    with pytest.raises(DataError, match="no constant"):
        PenDensity(Y, np.linspace(1, 2, 300))


def test_too_many_parameters_are_refused_with_their_number():
    data = pd.DataFrame({"y": np.tile(Y, 10), "g": np.arange(3000) % 200})
    with pytest.raises(ModelSizeError, match=r"8,000 parameters.*limit is 6,000.*n_basis"):
        PenDensity.from_formula("y ~ C(g)", data, **CLASSIC)


def test_draws_are_fresh_unless_seeded():
    fitted = PenDensity(np.random.default_rng(0).normal(size=200)).fit().get_distribution()
    assert abs(np.corrcoef(fitted.rvs(20_000), fitted.rvs(20_000))[0, 1]) < 0.05
    assert fitted.rvs(rng=1) == fitted.rvs(random_state=1) and isinstance(fitted.rvs(), float)
