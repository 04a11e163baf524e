import pytest


def test_summary_has_a_row_per_term(bivariate):
    rows = bivariate.summary().tables[2].data[1:]
    assert [row[:3] for row in rows] == [["x0", "1", "1"], ["x1", "1", "1"], ["x0:x1", "1", "3"]]
    assert sum(float(row[3]) for row in rows) == pytest.approx(bivariate.edf, abs=0.02)
    assert list(bivariate.theta.index[2:]) == ["x0:s(x1)", "s(x0):x1", "s(x0):s(x1)"]
