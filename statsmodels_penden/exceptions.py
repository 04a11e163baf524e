"""The package's errors and warnings: one class per condition, so each can be filtered alone."""

from statsmodels.tools import sm_exceptions


class DataError(ValueError):
    """The data or the formula cannot be used; the message names the column and the cause."""


class ModelSizeError(ValueError):
    """The model is too large to fit; the message gives its size and what to reduce."""


class FormatError(ValueError):
    """A file is not a saved result that this version can open."""


class DensityWarning(sm_exceptions.ModelWarning):
    """Base class of every warning that this package gives."""


class ConvergenceWarning(DensityWarning, sm_exceptions.ConvergenceWarning):
    """The solver stopped before it converged."""


class DiscreteDataWarning(DensityWarning):
    """Repeated values have been taken for a density's peaks, or leave no density at all."""


class SmallGroupWarning(DensityWarning):
    """A group has too few distinct values to determine its density."""


class ResolutionWarning(DensityWarning):
    """The knots are too far apart to follow the data."""


class AliasedColumnsWarning(DensityWarning):
    """Columns of the design repeat other columns, and were left out."""


class SimilarLevelsWarning(DensityWarning):
    """Levels of a factor differ only by case or by surrounding spaces."""


class FewClustersWarning(DensityWarning):
    """There are too few clusters for the clustered covariance to be reliable."""


class IdentificationWarning(DensityWarning):
    """A quantity depends on the shape of the density where the data are censored."""


class OverlapWarning(DensityWarning):
    """A counterfactual extrapolates to covariate values that a group does not have."""


class MisfitWarning(DensityWarning):
    """The data reject the formula, by enough to move a result; `test_fit` has the details."""


class ThinTailWarning(DensityWarning):
    """Too few rows lie beyond a quantile for the data to bound it."""


class StatisticWarning(DensityWarning):
    """A statistic is undefined for these data, or is asked of a logarithm and so misleads."""
