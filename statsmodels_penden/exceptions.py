"""The package's errors and warnings: one class per condition, so each can be filtered alone."""

from statsmodels.tools import sm_exceptions


class DataError(ValueError):
    """The data or the formula cannot be used; the message names the column and the cause."""


class ModelSizeError(ValueError):
    """A model or a table is too large to compute; the message says what to reduce."""


class FormatError(ValueError):
    """A file is not a saved result that this version can open."""


class DensityWarning(sm_exceptions.ModelWarning):
    """Base class of every warning that this package gives.

    It is also given itself, for the few conditions that have no class of their own.

    Examples
    --------
    Silence one condition, and leave the others:

    >>> import warnings
    >>> from statsmodels_penden import PenDensity
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", SmallGroupWarning)
    ...     model = PenDensity([1.2, 0.4, 2.9, 1.7])
    """


class ConvergenceWarning(DensityWarning, sm_exceptions.ConvergenceWarning):
    """The solver stopped before it converged."""


class DiscreteDataWarning(DensityWarning):
    """Repeated values have been taken for a density's peaks, or leave no density at all."""


class SmallGroupWarning(DensityWarning):
    """A group, or the whole sample, has too few rows or values for its density or its tests."""


class ResolutionWarning(DensityWarning):
    """The knots, or the quadrature's points, are too far apart to follow the data."""


class AliasedColumnsWarning(DensityWarning):
    """Columns of the design repeat other columns, and were left out."""


class SimilarLevelsWarning(DensityWarning):
    """Levels of a factor differ only by case or by surrounding spaces."""


class FewClustersWarning(DensityWarning):
    """The sample, or a level, has too few clusters for the clustered covariance to be reliable."""


class IdentificationWarning(DensityWarning):
    """A result depends on the density's shape where censoring, or only two brackets, hide it."""


class OverlapWarning(DensityWarning):
    """A counterfactual extrapolates to covariate values that a group does not have."""


class MisfitWarning(DensityWarning):
    """The formula misses enough to move a result. The message and `test_fit` give a remedy."""


class ThinTailWarning(DensityWarning):
    """Too few rows lie beyond a quantile to bound it, or a log density is beyond the knots."""


class StatisticWarning(DensityWarning):
    """A statistic is undefined or infinite, or misleads, as the Gini coefficient of a logarithm."""
