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

        A pair's statistic is the largest gap between its distribution functions at the knots,
        within any top and bottom codes. Under adaptive smoothing these come from a less smoothed
        fit, because the smoothing was chosen by how much the groups seem to differ.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The covariate rows to compare. By default the observed groups.
        adjust : str or None
            A method of statsmodels' `multipletests`, such as "holm", "bonferroni" or "fdr_bh".
        rng : int or Generator, optional
            For the draws behind the p-values, which are reproducible without it.

        Returns
        -------
        EqualityTests
            With `joint_pvalue` and, for up to 100 groups, the pairs in `summary_frame()`.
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
        """
        return term_tests(self._fit)

    def test_fit(self) -> FitTest:
        """Test that the formula describes the data.

        It looks for a curve in each numeric covariate and for an interaction of each pair, in the
        location and in the spread of the residuals. Columns outside the formula are not tried.

        Returns
        -------
        FitTest
            With `pvalue`, and in `summary_frame()` what is missed and a remedy, by covariate.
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
        """
        return jump_test(self._fit, at, exog)
