"""Projections of a fit on fewer terms, by the terms' labels."""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .._warn import warn
from ..exceptions import ConvergenceWarning, DataError
from .basis import Term
from .divergence import KullbackLeibler, SquaredError, SquaredErrorOnGrid
from .space import Space

Divergence = KullbackLeibler | SquaredError | SquaredErrorOnGrid


@dataclass(frozen=True)
class Projection:
    """What is lost by keeping only some terms, as `SSDensityResults.project` returns it.

    Attributes
    ----------
    ratio : float
        `divergence` as a share of the fit's whole departure from the uniform density. A few
        percent says that the dropped terms do not matter. It is not a p-value.
    divergence : float
        From the fit to the closest density with only the kept terms: Kullback-Leibler, or for the
        pseudo-likelihood the variance of the difference in log densities.
    terms : tuple of str
        The terms kept.

    See Also
    --------
    SSDensityResults.drop1
    """

    ratio: float
    divergence: float
    terms: tuple[str, ...]


def project(space: Space, divergence: Divergence, terms: Any) -> Projection:
    """Project on the caller's `terms`: a list of labels, or one string such as "x + y"."""
    if isinstance(terms, str):
        terms = [terms] if terms in space.terms else _split(terms.strip().removeprefix("~"), "+")
    labels = tuple(dict.fromkeys(_label(space, term) for term in terms))
    lost, converged = divergence.lost([space.terms[label] for label in labels])
    ratio = min(lost / divergence.total, 1.0) if divergence.total > 1e-14 else 0.0
    if not converged:
        warn(
            f"The projection on {list(labels)} had not converged: read its ratio, {ratio:.3g}, as "
            "an upper limit.",
            ConvergenceWarning,
        )
    return Projection(ratio, lost, labels)


def drop_each(space: Space, divergence: Divergence) -> pd.DataFrame:
    """Tabulate the loss from dropping each term that no other term contains."""
    smallest = 1 if isinstance(divergence, KullbackLeibler) else 2
    rows = {}
    for label, term in space.terms.items():
        size = len({space.label(v) for v in term})
        if size >= smallest and not any(set(term) < set(t) for t in space.terms.values()):
            rest = project(space, divergence, [other for other in space.terms if other != label])
            rows[label] = rest.ratio, rest.divergence
    index = pd.Index(list(rows), name="term")
    table = pd.DataFrame(list(rows.values()), index, ["ratio", "divergence"], dtype=float)
    return table.sort_values("ratio", ascending=False, kind="stable")


def _label(space: Space, text: Any) -> str:
    """The formula's label for a term, however its variables are ordered or spelled."""
    if text in space.terms:
        return text
    labels: dict[Term, str] = {term: label for label, term in space.terms.items()}
    try:
        columns = (v for part in _split(str(text), ":") for v in space.positions(part, ""))
        return labels[tuple(sorted(columns))]
    except (DataError, KeyError):
        raise DataError(f"{text!r} is not among the terms {list(space.terms)}.") from None


def _split(text: str, separator: str) -> list[str]:
    """Split outside parentheses."""
    return [part.strip() for part in re.split(rf"[{separator}](?![^(]*\))", text)]
