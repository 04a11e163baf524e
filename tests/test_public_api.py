"""Programs written against a release keep working: every public name and signature is pinned."""

import inspect
from pathlib import Path

import statsmodels_penden
from statsmodels_penden import datasets, exceptions
from statsmodels_penden._report import Summary
from statsmodels_penden.mixture.distribution import MixtureDistribution
from statsmodels_penden.mixture.inference import bands, counterfactual, outcomes
from statsmodels_penden.ssanova import distribution, projection

PINNED = Path(__file__).with_name("public_api.txt")
RETURNED = [
    Summary,
    MixtureDistribution,
    counterfactual.Counterfactual,
    bands.Prediction,
    outcomes.EqualityTests,
    outcomes.TermTests,
    outcomes.DominanceTest,
    distribution.Distribution,
    projection.Projection,
]
CONSTRUCTED = [statsmodels_penden.PenDensity, statsmodels_penden.SamplingBias]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def members(cls):
    """Describe what this package defines on a class, leaving out what statsmodels does."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("statsmodels_penden")]
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        member = getattr(cls, name)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        yield f"{cls.__name__}.{name}{signature(member) if is_method else ''}"


def public_api():
    exported = [getattr(statsmodels_penden, name) for name in statsmodels_penden.__all__]
    yield from statsmodels_penden.__all__
    yield from (cls.__name__ + signature(cls) for cls in CONSTRUCTED)
    for cls in [*filter(inspect.isclass, exported), *RETURNED]:
        yield from members(cls)
    for module in (datasets, exceptions):
        for name, value in vars(module).items():
            if name[0] != "_" and getattr(value, "__module__", None) == module.__name__:
                details = signature(value) if inspect.isfunction(value) else ""
                yield f"{module.__name__.rpartition('.')[2]}.{name}{details}"


def test_public_names_and_signatures_are_as_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()
