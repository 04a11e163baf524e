"""The signatures of SSDensity, and its answers to keywords that it does not have."""

import inspect

import pytest

from statsmodels_penden import ssanova
from statsmodels_penden.ssanova import SSDensity

BUILDERS = pytest.mark.parametrize("build", [SSDensity, SSDensity.from_formula])


def test_from_formula_names_every_option_of_the_constructor():
    parameters = inspect.signature(SSDensity.from_formula).parameters
    assert list(parameters.values()) == list(inspect.signature(SSDensity).parameters.values())
    assert all(p.kind != p.VAR_KEYWORD and p.annotation != p.empty for p in parameters.values())


def test_from_formula_passes_every_option_on():
    class Recorder(SSDensity):
        def __init__(self, formula, data, subset, **options):
            self.given = {"formula": formula, "data": data, "subset": subset, **options}

    given = {name: {name: 1} for name in inspect.signature(SSDensity).parameters}
    assert Recorder.from_formula(**given).given == given


@BUILDERS
@pytest.mark.parametrize(
    ("keyword", "hint"),
    [
        ("kernel", "Did you mean kernels"),
        ("nbasis", "Did you mean n_basis"),
        ("alpha", "Pass it to fit"),
        ("sampling_weights", "PenDensity for survey weights"),
        ("xyz", "Known: formula, data"),
    ],
)
def test_unknown_keywords_are_explained(groups, build, keyword, hint):
    with pytest.raises(TypeError, match=f"SSDensity has no option '{keyword}'.*{hint}"):
        build("~ x", groups, **{keyword: 1})


@BUILDERS
def test_the_formula_sees_the_callers_variables(groups, build):
    def one_frame_down():
        return build("~ I(x + offset)", groups, eval_env=1)

    offset = 10_000  # noqa: F841 (the formula uses it)
    for model in (build("~ I(x + offset)", groups), one_frame_down()):
        assert model.domain["I(x + offset)"][0] > 9000


def test_the_returned_classes_are_exported(by_group):
    assert type(by_group.marginal("x")) is ssanova.Distribution
    assert type(by_group.project("x")) is ssanova.Projection
