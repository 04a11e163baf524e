import numpy as np
import pytest

from statsmodels_penden.ssanova import SSDensity
from statsmodels_penden.ssanova.basis import Basis
from statsmodels_penden.ssanova.fit.crossval import Bias, CrossValidation, Integrator, Moments
from statsmodels_penden.ssanova.fit.solver import Control
from statsmodels_penden.ssanova.quadrature import Grid, rules, starting_axes

TWO_WEIGHTS = Bias(lambda x: np.array([x[0], 1 + x[1] ** 2]), np.array([0.3, 0.7]), {})


@pytest.mark.parametrize("bias", [None, TWO_WEIGHTS])
def test_gradient_and_edf(chain, bias):
    model = SSDensity.from_formula("~ x0 * x1", chain(200, 2), n_basis=15)
    sample = model._spec.rows.sample
    basis = Basis(model._spec.space.kernels, [(0,), (1,), (0, 1)], model._spec.rows.knots)
    integrator = Integrator(basis, Grid.of(rules(starting_axes(sample, 15, 24))), bias)

    def solve(theta):
        criterion = CrossValidation(Moments(basis, sample), integrator, theta, 1.4)
        solution = criterion.problem.solve(1e-5, None, Control(1.4, False, 30, 1e-10))
        return solution.tilt.log_integral + criterion.charge(solution), criterion, solution

    theta = np.arange(1.0, 6)
    steps = np.exp(1e-4 * np.eye(5))
    differences = [(solve(theta * step)[0] - solve(theta / step)[0]) / 2e-4 for step in steps]
    _, criterion, solution = solve(theta)
    np.testing.assert_allclose(criterion.gradient(solution), differences, atol=1e-8)
    total = np.trace(solution.inverse @ solution.covariance)
    assert np.concatenate(criterion.edf(solution)).sum() == pytest.approx(total)
