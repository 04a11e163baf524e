"""Every public class and function has a docstring that is complete, and names only what exists.

A callable with at most one parameter may do without sections: it can name that parameter in
backticks, and say what it returns in a first line that starts with "Return".
"""

import builtins
import inspect
import pkgutil
import re

import pytest

import statsmodels_penden
from statsmodels_penden import datasets, exceptions, statistics

SECTIONS = [
    "Parameters",
    "Attributes",
    "Returns",
    "Raises",
    "Warns",
    "See Also",
    "Notes",
    "References",
    "Examples",
]
# Users make these themselves. The other classes come from a method, and so hide their arguments.
CONSTRUCTED = {"PenDensity", "SSDensity", "SamplingBias", "Summary", "Survey", *statistics.__all__}
OBVIOUS_RETURNS = {"None", "float", "str"}


def public_objects():
    """Yield a name, the object, and the class or module in which its cross-references start."""
    for module in (statsmodels_penden, statistics, datasets, exceptions):
        for name in getattr(module, "__all__", vars(module)):
            value = getattr(module, name)
            if name[0] == "_" or not callable(value):
                continue
            yield name, value, value if inspect.isclass(value) else module
            for key in dir(value) if inspect.isclass(value) else ():
                member = inspect.getattr_static(value, key)
                for wrapped in ("__func__", "fget", "func"):
                    member = getattr(member, wrapped, member)
                is_ours = inspect.isfunction(member) and "statsmodels_penden" in member.__module__
                if is_ours and key[0] != "_":
                    is_method = callable(getattr(value, key))
                    yield f"{name}.{key}", member if is_method else property(member), value


def sections(doc):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", doc, flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(section):
    """Return the names in a section: those before any colon, on the lines that are not indented."""
    heads = re.findall(r"^[^\s:][^:\n]*", section, flags=re.M)
    return [name.strip(" *") for head in heads for name in head.split(",")]


def exists(name, scope):
    for start in (scope, statsmodels_penden):
        for part in name.split("."):
            start = getattr(start, part, None)
        if start is not None:
            return True
    try:
        return "." in name and pkgutil.resolve_name(name) is not None
    except (ImportError, AttributeError, ValueError):
        return False


def is_subclass(name, base):
    found = getattr(exceptions, name, getattr(builtins, name, None))
    return inspect.isclass(found) and issubclass(found, base)


def signature_faults(value, doc):
    signature, found = inspect.signature(value), sections(doc)
    parameters = [name for name in signature.parameters if name not in ("self", "cls")]
    listed, is_short = entries(found.get("Parameters", "")), len(parameters) <= 1
    for name in parameters:
        if name not in listed and not (is_short and f"`{name}`" in doc):
            yield f"{name} is not documented"
    yield from (f"{name} is no parameter" for name in listed if name not in parameters)
    returns = getattr(signature.return_annotation, "__name__", str(signature.return_annotation))
    is_obvious = returns in OBVIOUS_RETURNS or (is_short and doc.startswith("Return "))
    if not (inspect.isclass(value) or is_obvious or "Returns" in found):
        yield "Returns is missing"


def faults(value, scope):
    # Not inspect.getdoc, which would accept a docstring inherited from statsmodels.
    if not (doc := inspect.cleandoc(value.__doc__ or "")):
        yield "there is no docstring"
        return
    found = sections(doc)
    if list(found) != [title for title in SECTIONS if title in found]:
        yield f"the sections {list(found)} are unknown or out of order"
    for title, is_known in {
        "See Also": lambda name: exists(name, scope),
        "Warns": lambda name: is_subclass(name, exceptions.DensityWarning),
        "Raises": lambda name: is_subclass(name, Exception),
    }.items():
        names = entries(found.get(title, ""))
        yield from (f"{title} names the unknown {name}" for name in names if not is_known(name))
    is_called = inspect.isfunction(value) or getattr(value, "__name__", "") in CONSTRUCTED
    # A method that only raises ignores its arguments, and returns nothing.
    if is_called and not re.match(r"Raise[.:]", doc):
        yield from signature_faults(value, doc)


PUBLIC = {name: (value, scope) for name, value, scope in public_objects()}


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_is_complete(name):
    assert list(faults(*PUBLIC[name])) == []


def test_every_kind_of_member_is_checked():
    mixed_in = {"PenDensityResults.plot_cdf", "PenDensityResults.load", "PenDensityResults.resid"}
    wrapped = {"PenDensity.from_formula", "PenDensity.data"}
    assert mixed_in | wrapped | {"Poverty.of", "load_allianz", "DataError"} <= set(PUBLIC)


COMPLETE = """Add.

Parameters
----------
first, second : int

Returns
-------
list

Warns
-----
MisfitWarning

See Also
--------
fit, Survey : Others.
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("", "", []),
        (COMPLETE, "", ["there is no docstring"]),
        ("second", "third", ["second is not documented", "third is no parameter"]),
        ("Returns\n-------\nlist\n\n", "", ["Returns is missing"]),
        ("MisfitWarning", "FitWarning", ["Warns names the unknown FitWarning"]),
        ("MisfitWarning", "DataError", ["Warns names the unknown DataError"]),
        ("fit,", "refit,", ["See Also names the unknown refit"]),
        ("Survey", "Survey.size", ["See Also names the unknown Survey.size"]),
    ],
)
def test_faults_are_found(old, new, expected):
    def add(first, second) -> list: ...

    add.__doc__ = COMPLETE.replace(old, new)
    assert list(faults(add, statsmodels_penden.PenDensity)) == expected
