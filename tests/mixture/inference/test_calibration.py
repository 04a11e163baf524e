"""A quick, seeded run of the calibration study, which catches gross errors only."""

import importlib
from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("calibration")


def rates(study, key, replications):
    return pd.DataFrame(study.replicate(study.BY_KEY[key], r) for r in range(replications)).mean()


@pytest.mark.parametrize(
    "key",
    ["default: skewed: 200/200", "classic: clusters, skewed: 500/500"],
    ids=["rows", "clusters"],
)
def test_size_and_coverage(study, key):
    found = rates(study, key, 25)
    # At the nominal rates, more than 5 failures in 25 have probability 0.001.
    assert found[["pair", "term", "dominance"]].max() <= 0.2
    assert found.filter(like="simultaneous").min() >= 0.8
    assert 0.9 <= found.filter(like="pointwise").mean() <= 0.995


def test_power_against_a_change_of_scale(study):
    found = rates(study, "default: scale, skewed: 200/200", 15)
    assert found["pair"] > found["KS"]


def test_misses_are_marked(study):
    cell, found = study.BY_KEY["default: skewed: 200/200"], {"pair": 0.02, "dominance": 0.02}
    found |= {"pdf: pointwise": 0.93, "pdf: simultaneous": 0.91}
    entries = [study.entry(cell, name, found) for name in ("pair", "dominance", "pdf")]
    assert entries == ["**2.0**", "2.0", "93.0 / **91.0**"]
