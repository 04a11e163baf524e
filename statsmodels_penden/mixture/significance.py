"""The part of the results that tests hypotheses about the densities."""

from __future__ import annotations

from typing import Any

from .inference.hypotheses import dominance_test, equality_tests, fit_test, term_tests
from .inference.jump_test import jump_test
from .inference.outcomes import DominanceTest, EqualityTests, FitTest, JumpTest, TermTests
from .inference.record import Fit


class SignificanceTests:
    """Tests of groups, of terms, of the formula and of jumps."""

    _fit: Fit

    def test_equal(
        self, exog: Any = None, adjust: str | None = "holm", *, rng: Any = None
    ) -> EqualityTests:
        """Test that groups have the same distribution: each pair, and all at once.

        A pair's statistic is the largest gap between its smoothed distribution functions at the
        knots, within any top and bottom codes. Under adaptive smoothing these come from a less
        smoothed fit, because the smoothing was chosen by how much the groups seem to differ.

        Parameters
        ----------
        exog : DataFrame, dict or list, optional
            The covariate rows to compare, by default the observed groups; or counterfactuals, as
            in `get_prediction`, which compare groups at the same covariates.
        adjust : str or None
            The adjustment of the pairs' p-values, by its name in statsmodels' `multipletests`:
            "holm", "bonferroni", "sidak", "holm-sidak", "simes-hochberg", "hommel", "fdr_bh" or
            "fdr_by".
        rng : int or Generator, optional
            For the draws behind the p-values, which are reproducible without it.

        Returns
        -------
        EqualityTests
            With `joint_pvalue` and, for up to 100 groups, the pairs in `summary_frame()`.

        Warns
        -----
        SmallGroupWarning
            A group rests on fewer than 10 rows, so its p-values can be far too small.
        MisfitWarning
            The formula misses enough to move a group's distribution function.
        ConvergenceWarning
            The less smoothed fit behind bands and tests did not converge.

        See Also
        --------
        wald_test_terms, test_dominance
        contrast : Where two groups differ.

        References
        ----------
        Schellhase, C. and Kauermann, G. (2012). Density estimation and comparison with a penalized
        mixture approach. Computational Statistics 27, 757-777.

        Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian
        Journal of Statistics 6.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> results.test_equal().joint_pvalue < 0.001
        True
        """
        return equality_tests(self._fit, exog, adjust, rng)

    def test_dominance(
        self,
        first: Any,
        second: Any,
        *,
        order: int | str = 1,
        transform: Any = None,
        rng: Any = None,
    ) -> DominanceTest:
        """Test the null hypothesis that `first` dominates `second`.

        The p-value is for the least favourable case, in which the two are equal.

        Parameters
        ----------
        first, second : dict, DataFrame or Counterfactual
            One covariate row each, or what `counterfactual` returned.
        order : {1, 2, "lorenz"}
            The distribution function of `first` is nowhere higher; the mean of any lowest share
            of it is no lower; or its Lorenz curve is nowhere lower.
        transform : callable, optional
            As in `get_prediction`. It changes nothing at first order.
        rng : int or Generator, optional
            For the draws behind the p-value, which is reproducible without it.

        Returns
        -------
        DominanceTest
            A small `pvalue` refutes dominance; a large one does not prove it.

        Raises
        ------
        DataError
            A Lorenz curve is undefined, as with a mean that is not positive.

        Warns
        -----
        ConvergenceWarning, MisfitWarning, SmallGroupWarning
            As in `test_equal`.
        IdentificationWarning, StatisticWarning
            Beyond first order, as in `get_prediction`.

        See Also
        --------
        test_equal, contrast, plot_lorenz

        References
        ----------
        Barrett, G. F. and Donald, S. G. (2003). Consistent tests for stochastic dominance.
        Econometrica 71. (The hypotheses of orders 1 and 2, there tested on empirical
        distribution functions.)

        Examples
        --------
        Group 1 lies above group 0, so only the claim that 0 dominates 1 is rejected.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> low, high = {"g": 0}, {"g": 1}
        >>> bool(results.test_dominance(low, high).pvalue < 0.001)
        True
        >>> bool(results.test_dominance(high, low).pvalue > 0.5)
        True
        """
        return dominance_test(self._fit, first, second, order, transform, rng)

    def wald_test_terms(self) -> TermTests:
        """Test, for each term of the formula, that it does not change the density.

        A term that is part of an interaction is tested for its average effect.

        Returns
        -------
        TermTests
            Its `summary_frame()` is indexed by term, with `edf`, `statistic` and `pvalue`. The
            statistic is referred to a weighted sum of chi-squares, not to one with `edf` degrees.

        Warns
        -----
        ResolutionWarning
            Knots that you chose are too far apart to follow the data.
        ConvergenceWarning
            The less smoothed fit behind bands and tests did not converge.

        See Also
        --------
        test_equal
        test_fit : Whether the formula is right, which this test assumes.

        Examples
        --------
        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> g = np.repeat([0, 1], 300)
        >>> y = np.random.default_rng(0).normal(2 * g)
        >>> results = PenDensity.from_formula("y ~ C(g)", {"y": y, "g": g}).fit()
        >>> (results.wald_test_terms().summary_frame()["pvalue"] < 0.001).to_dict()
        {'C(g)': True}
        """
        return term_tests(self._fit)

    def test_fit(self) -> FitTest:
        """Test that the formula describes the data.

        It looks for a curve in each numeric covariate and for an interaction of each pair, in the
        location and in the spread of the residuals. Columns outside the formula are not tried.

        Returns
        -------
        FitTest
            With `pvalue`, and in `summary_frame()` what is missed, by covariate, with a remedy
            where that is significant at 5%.

        See Also
        --------
        plot_diagnostics, wald_test_terms

        Examples
        --------
        A straight line misses a parabola.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> x = np.linspace(-2, 2, 400)
        >>> y = np.random.default_rng(0).normal(x**2)
        >>> test = PenDensity.from_formula("y ~ x", {"y": y, "x": x}).fit().test_fit()
        >>> bool(test.pvalue < 0.001), test.summary_frame().loc["x", "remedy"]
        (True, 'use s(x) for x')
        """
        return fit_test(self._fit)

    def test_jump(self, at: Any, exog: Any = None) -> JumpTest:
        """Estimate the jump in the density at a cutoff, and test that there is none.

        The figures come from a less smoothed fit, so `left` and `right` differ a little from `pdf`.
        A heap at the cutoff is left out of the jump, and named in a warning.

        Parameters
        ----------
        at : float or array_like
            Some of the model's `jumps`.
        exog : DataFrame, dict or Counterfactual, optional
            By default the observed groups or, if they are too many to list, the whole sample.

        Returns
        -------
        JumpTest
            Its `summary_frame()` has `left`, `right`, `estimate` (the log of right over left),
            `se`, `lower`, `upper` and `pvalue`.

        Warns
        -----
        DiscreteDataWarning
            A heap lies at the cutoff.
        ConvergenceWarning, ResolutionWarning
            As in `wald_test_terms`.

        See Also
        --------
        PenDensity : Its option `jumps` names the cutoffs.

        References
        ----------
        McCrary, J. (2008). Manipulation of the running variable in the regression discontinuity
        design: a density test. Journal of Econometrics 142. (The same estimand, there from local
        linear fits to a histogram.)

        Examples
        --------
        Half the rows below zero cross over, which makes the density three times as high on the
        right as on the left.

        >>> import numpy as np
        >>> from statsmodels_penden import PenDensity
        >>> y = np.random.default_rng(0).normal(size=4000)
        >>> y[::2] = np.abs(y[::2])
        >>> [row] = PenDensity(y, jumps=[0]).fit().test_jump(0).summary_frame().to_dict("records")
        >>> bool(0 < row["lower"] < np.log(3) < row["upper"])
        True
        """
        return jump_test(self._fit, at, exog)
