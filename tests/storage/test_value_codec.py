import marshal
import sys

import numpy as np
import pandas as pd
import pytest

from statsmodels_penden._storage.value_codec import decode_value, encode_value


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 11, 2, name="row"),
        pd.Index(["a", None, "c"]),
        pd.Index([1, "a", (2, 3)], tupleize_cols=False),
        pd.to_datetime(["2020-03-01", "2020-07-01", None]),
        pd.to_datetime(["2020-03-01", "2020-07-01"]).tz_localize("Europe/Berlin"),
        pd.to_datetime(["2020-03-01T00:00+02:00"]),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(["b", "a"], ["b", "c", "a"], ordered=True),
        pd.MultiIndex.from_product([["a"], [1, 2]], names=["firm", "year"]),
    ],
)
def test_indexes(index, assert_plain):
    assert_plain(encode_value(index))
    pd.testing.assert_index_equal(decode_value(encode_value(index)), index)


def test_a_function_as_format_1_saved_it():
    scope = {}
    exec("def total(n, step=1): return n and SCALE * n + total(n - step)", scope)
    names = ("dict", ["SCALE", "total"], [2, ("enclosing", 0)])
    keys = ["globals", "closure", "defaults", "kwdefaults", "attributes"]
    parts = ("dict", keys, [names, [], ("tuple", [1]), None, ("dict", [], [])])
    saved = (
        "function",
        sys.implementation.cache_tag,
        marshal.dumps(scope["total"].__code__),
        parts,
    )
    assert decode_value(saved)(3) == 12
    assert decode_value(encode_value(decode_value(saved)))(3) == 12


def test_a_vectorized_function_keeps_what_it_excludes():
    function = np.vectorize(lambda x, c: x * np.sum(c), excluded=["c"])
    assert decode_value(encode_value(function))([1, 2], c=[2.0, 1.0]).tolist() == [3, 6]
