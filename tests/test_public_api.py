"""Programs written against a release keep working: every public name and signature is pinned."""

import inspect
from pathlib import Path

import numpy as np

import statsmodels_penden
from statsmodels_penden import (
    PenDensity,
    SamplingBias,
    SSDensity,
    Survey,
    datasets,
    exceptions,
    statistics,
)

PINNED = Path(__file__).with_name("public_api.txt")
CONSTRUCTED = [PenDensity, SSDensity, SamplingBias, Survey]


def instances():
    """One object of each class that sets public attributes when it is made."""
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=100), "g": ["a", "b"] * 50}
    mixture = PenDensity.from_formula("y ~ g", data).fit()
    joint = SSDensity.from_formula("~ y * g", data).fit()
    yield from (mixture, mixture.model, mixture.summary(), mixture.test_equal())
    yield from (mixture.test_fit(), mixture.get_margeff())
    yield mixture.test_dominance({"g": "a"}, {"g": "b"})
    yield from (joint, joint.model, joint.marginal("y"), joint.project(["y", "g"]))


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
    for cls in filter(inspect.isclass, exported):
        yield from members(cls)
    for instance in instances():
        cls = type(instance)
        assert cls in exported
        own = [name for name in vars(instance) if name[0] != "_" and not hasattr(cls, name)]
        yield from (f"{cls.__name__}.{name}" for name in sorted(own))
    for module in (datasets, exceptions, statistics):
        for name, value in vars(module).items():
            if name[0] != "_" and getattr(value, "__module__", None) == module.__name__:
                details = (
                    signature(value) if inspect.isfunction(value) or module is statistics else ""
                )
                yield f"{module.__name__.rpartition('.')[2]}.{name}{details}"


def test_public_names_and_signatures_are_as_pinned():
    assert list(public_api()) == PINNED.read_text().splitlines()


def test_every_option_is_named_and_typed():
    for function in (PenDensity, PenDensity.from_formula, SSDensity, SSDensity.from_formula):
        for parameter in inspect.signature(function).parameters.values():
            assert parameter.kind is not parameter.VAR_KEYWORD
            assert parameter.annotation is not parameter.empty


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
