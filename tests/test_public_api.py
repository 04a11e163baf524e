"""Programs written against a release keep working: every public name and signature is pinned."""

import ast
import inspect
from pathlib import Path

import numpy as np
import pytest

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
# What each release offered, with any **options spelled out. Unlike PINNED, these never change.
RELEASED = sorted(Path(__file__).parent.glob("public_api_*.txt"))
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


def parameters(line):
    """The positional names in order, and every parameter's default, or None if it has none."""
    given = ast.parse(f"def f{line[line.index('(') :]}: pass").body[0].args
    positional = [each.arg for each in given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults + given.kw_defaults
    names = positional + [each.arg for each in given.kwonlyargs]
    found = {name: each and ast.unparse(each) for name, each in zip(names, defaults, strict=True)}
    for stars, rest in (("*", given.vararg), ("**", given.kwarg)):
        found |= {stars: "nothing"} if rest else {}
    return positional, found


def accepts_the_calls_of(new, old):
    """Whether a signature has only gained optional parameters, behind the positional ones."""
    (new_order, new_defaults), (old_order, old_defaults) = parameters(new), parameters(old)
    return (
        new_order[: len(old_order)] == old_order
        and old_defaults.items() <= new_defaults.items()
        and all(new_defaults[name] for name in new_defaults.keys() - old_defaults.keys())
    )


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("f(a, b=1, d=2, *, e=3, c=None, **rest)", True),
        ("f(a, d=2, b=1, *, c=None)", False),
        ("f(a, *, b=1, c=None)", False),
        ("f(a, b=2, *, c=None)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c=None, d)", False),
    ],
)
def test_a_signature_may_only_gain_optional_parameters(new, expected):
    assert accepts_the_calls_of(new, "f(a, b=1, *, c=None)") is expected


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_every_released_name_and_call_still_works(path):
    lines = list(public_api())
    calls = {line.partition("(")[0]: line for line in lines if "(" in line}

    def works(old):
        name, is_call, _ = old.partition("(")
        return name in calls and accepts_the_calls_of(calls[name], old) if is_call else old in lines

    assert [old for old in path.read_text().splitlines() if not works(old)] == []


def test_every_option_is_named_and_typed():
    for function in (PenDensity, PenDensity.from_formula, SSDensity, SSDensity.from_formula):
        for parameter in inspect.signature(function).parameters.values():
            assert parameter.kind is not parameter.VAR_KEYWORD
            assert parameter.annotation is not parameter.empty


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
