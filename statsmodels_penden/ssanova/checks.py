"""Data that cannot be fitted, or whose fit should not be taken at face value."""

from dataclasses import replace

import numpy as np

from .._warn import warn
from ..exceptions import DataError, DiscreteDataWarning, ResolutionWarning, SmallGroupWarning
from .knots import FEWEST_KNOTS
from .space import Space
from .weighted_points import WeightedPoints


def require_distinct_variables(space: Space, sample: WeightedPoints) -> None:
    """Raise if one variable is a linear function of others, or one factor relabels another."""
    linear = [v for v, levels in enumerate(sample.n_levels) if levels <= 2]
    if len(linear) > 1:
        correlation = np.corrcoef([sample.points[v] for v in linear])
        eigenvalues, vectors = np.linalg.eigh(correlation)
        if eigenvalues[0] < 1e-11:
            involved = np.array(linear)[np.abs(vectors[:, 0]) > 1e-4]
            raise DataError(
                f"The terms {space.listing(involved)} are collinear: in these rows one is a linear "
                "function of the rest, so they have no joint density. Leave one out."
            )
    factors = [v for v, levels in enumerate(sample.n_levels) if levels > 2]
    for k, v in enumerate(factors):
        for u in factors[:k]:
            size = sample.n_levels[v]
            if (
                sample.n_levels[u]
                == size
                == len(np.unique(sample.points[u] * size + sample.points[v]))
            ):
                raise DataError(
                    f"The terms {space.listing([u, v])} are collinear: they are the same factor "
                    "under other labels. Leave one out."
                )


def warn_of_heaps(space: Space, sample: WeightedPoints) -> None:
    """Warn of numeric variables that are not continuous, or fill a sliver of their domain."""
    for v in sample.numeric:
        margin, name = sample.margin(v), space.names[v]
        values, shares = margin.points[0], margin.shares
        top = int(np.argmax(shares))
        around = np.delete(shares[max(top - 3, 0) : top + 4], min(top, 3))
        enough = shares[top] * sample.nobs >= 10 or shares[top] > 0.6
        quartiles = values[np.searchsorted(np.cumsum(shares), [0.25, 0.75])]
        if len(values) == 1:
            raise DataError(f"{name!r} is constant on the scale of its domain. Narrow the domain.")
        if (
            shares[top] >= 0.05
            and enough
            and (shares[top] > 0.5 or shares[top] > 4 * np.median(around))
        ):
            value = space.decode({v: values[[top]]}).iloc[0, 0]
            lower, upper = space.domain[name]
            value = 0 if abs(value) < 1e-14 * (upper - lower) else value
            warn(
                f"{shares[top]:.0%} of {name!r} is exactly {value:.12g}. A density cannot hold a "
                "point mass, and the fit will be too rough around it. Leave those rows out with "
                "subset= and report their share, or use the variable as a factor.",
                DiscreteDataWarning,
            )
        elif len(values) < FEWEST_KNOTS and sample.nobs >= 3 * len(values):
            warn(
                f"{name!r} has only {len(values)} distinct values in {sample.nobs:,.0f} rows, so "
                "the data say nothing of the density between them. Use it as an ordered factor, "
                f"as in C({name}) with kernels={{{name!r}: 'ordinal'}}; for a single rounded "
                "variable, PenDensity has rounding=.",
                DiscreteDataWarning,
            )
        elif (width := quartiles[1] - quartiles[0]) < 1e-4:
            warn(
                f"The middle half of {name!r} fills only {width:.1e} of its domain, too little for "
                "the splines to follow. Transform it (np.log, np.arcsinh), remove outliers or "
                "narrow the domain.",
                ResolutionWarning,
            )


def screen_groups(space: Space, sample: WeightedPoints) -> WeightedPoints | None:
    """Warn of cells of an interaction that the data say too little about.

    A cell that repeats one value would draw cross-validation towards a spike, and make every other
    cell rough. If there is one, return a sample for tuning, in which it counts as a single row.
    """
    counts = sample.shares * sample.nobs
    for label, term in space.terms.items():
        factors = [v for v in term if sample.n_levels[v]]
        shape = [sample.n_levels[v] for v in factors]
        if len(term) == 1 or not factors or np.prod(shape, dtype=float) > 1e6:
            continue
        cells = np.ravel_multi_index([sample.points[v] for v in factors], shape)
        sizes = np.bincount(cells, counts, np.prod(shape))
        faulty, fault = (sizes == 0) & (max(shape) == 2), "no rows, so its probability is near zero"
        for v in space.numeric(term):
            example = np.zeros(len(sizes))
            example[cells] = sample.points[v]
            varied = np.bincount(cells, sample.points[v] != example[cells], len(sizes)) > 0
            if (constant := (sizes > 0) & ~varied).any():
                faulty, fault = constant, f"one value of {space.names[v]!r}, too few for a density"
        counts = np.where(faulty[cells], counts / np.maximum(sizes[cells], 1), counts)
        if faulty.any():
            codes = np.unravel_index(np.flatnonzero(faulty)[:1], shape)
            cell = space.decode(dict(zip(factors, codes, strict=True))).to_dict("records")[0]
            warn(
                f"In the term {label}, the group {cell} has {fault}. Merge it with another "
                "level, or drop the term.",
                SmallGroupWarning,
            )
    total = float(counts.sum())
    return replace(sample, shares=counts / total, nobs=total) if total < sample.nobs - 0.5 else None
