"""Whatever the frame and the formula, the outcome is a sound design or a clear error."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.configuration import set_hypothesis_home_dir

from statsmodels_penden._data import ModelData, read_formula
from statsmodels_penden.exceptions import DataError, DensityWarning

# In the checkout, its cache would make pytest warn at the next collection.
set_hypothesis_home_dir(Path(tempfile.gettempdir()) / "statsmodels-penden-hypothesis")

POOLS = [
    ([0.5, -1.0, 2.25, 7.0, 0.0, None], [float, "Float64", object]),
    ([1e-9, 1.9e9, 1e300, np.inf, 3.0], [float]),
    ([0, 1, 2, 100], ["int8", "uint64", "Int64", "category"]),
    (["a", "A", "__b", "é", "", None], [object, "string", "category"]),
    (["1", "1,5", 2, None, True], [object]),
    ([True, False, None], ["boolean", object]),
    ([pd.Timestamp("2020"), pd.Timestamp("2021"), None], ["datetime64[ns]", object]),
]
FACTORS = ["{}", "C({})", "center({})", "scale({})", "np.log({})", "bs({}, df=4)", "poly({}, 2)"]
FACTORS += ["C({}, Sum)", "I({0} > {0}.mean())", "{}.shift()", "{}.fillna(0)", "I({} == 1)"]


@st.composite
def cases(draw):
    size = draw(st.integers(0, 12))
    table = {"y": np.arange(size) ** 2.0, "w": np.arange(size) % 3}
    for name in "ab":
        pool, dtypes = draw(st.sampled_from(POOLS))
        values = draw(st.lists(st.sampled_from(pool), min_size=size, max_size=size))
        table[name] = pd.Series(values, dtype=draw(st.sampled_from(dtypes)))
    first, second = (draw(st.sampled_from(FACTORS)).format(name) for name in "ab")
    shape = draw(
        st.sampled_from(["y ~ {}", "y ~ {} + {}", "y ~ {} * {}", "y ~ 0 + {}:{}", "{} ~ {}"])
    )
    return shape.format(first, second), pd.DataFrame(table), draw(st.sampled_from([None, "w"]))


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(cases())
def test_sound_design_or_clear_error(case):
    formula, frame, weights = case
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DensityWarning)
        try:
            data = read_formula(formula, frame, freq_weights=weights)
        except DataError:
            return
    assert np.isfinite(data.rows.y).all() and np.ptp(data.rows.y) > 0
    assert np.isfinite(data.group_design).all()
    assert len(data.group_design) >= len(data.design.column_names) > 0
    np.testing.assert_array_equal(np.bincount(data.rows.group), data.group_rows)
    loaded = ModelData.from_state(data.to_state())
    np.testing.assert_allclose(loaded.design.matrix(loaded.groups), data.group_design)
