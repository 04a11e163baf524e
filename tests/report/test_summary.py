import csv
import io
import pickle
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.table import SimpleTable

from statsmodels_penden._report import Summary, format_number

LABELS = ["<b>", "a_b & c", "x,y", "=1+1", "$5", "~", "{", "\\", "[a]", "*", "50%", '"q"', "é"]


@pytest.fixture
def summary():
    frame = pd.DataFrame({"a_b": -np.arange(1.0, 14), "n": range(13)}, index=LABELS)
    return Summary("T<i> & $", {"Formula": "~ x_1", "N": 12, "AIC": 1.5}, {"#1": frame}, ["@n_1"])


def test_text_shows_labels_as_written(summary):
    assert repr(summary) == str(summary) == summary.as_text()
    for label in [*LABELS, "T<i> & $", "~ x_1", "@n_1"]:
        assert label in summary.as_text()
    assert {len(line) for line in summary.tables[1].as_text(60).splitlines()[1:]} == {60}


def test_html_holds_labels_as_text(summary):
    tags, text, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.handle_data = text.append
    parser.feed(summary._repr_html_())
    assert not tags & {"b", "i"}
    assert all(label in "".join(text) for label in LABELS)


def test_csv_quotes_commas_and_disarms_formulas(summary):
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert ["x,y", "-3.00", "2"] in rows
    assert ["'=1+1", "-4.00", "3"] in rows
    assert ["'@n_1"] in rows


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(summary, tmp_path):
    page = r"\documentclass{article}\begin{document}" + summary._repr_latex_() + r"\end{document}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout


def test_tables_are_simple_tables_and_pickle(summary):
    assert all(isinstance(table, SimpleTable) for table in summary.tables)
    assert summary.tables[1].data[1] == ["<b>", "-1.00", "0"]
    assert pickle.loads(pickle.dumps(summary)).as_text() == summary.as_text()


@pytest.mark.parametrize("scale, shift", [(1, 0), (1e-9, 0), (1e9, 0), (1e20, 0), (1, 1.9e9)])
def test_differences_survive_any_scale(scale, shift):
    values = np.array([1.2345, 2.3456, 4.5678])
    for frame in (pd.DataFrame(values), pd.DataFrame([values])):
        table = Summary("t", tables={"": frame * scale + shift}).tables[0]
        shown = np.array(table.data[1:], dtype=float).ravel()
        np.testing.assert_allclose((shown - shift) / scale, values, atol=0.006)


def test_special_numbers():
    shown = [format_number(v) for v in (0.0, np.nan, -np.inf, 7, -522.614, 0.05)]
    assert shown == ["0.000", "nan", "-inf", "7", "-522.61", "0.05000"]
    table = Summary("t", tables={"": pd.DataFrame({"p": [0.5, 3e-12]})}).tables[0]
    assert table.data[1:] == [["0.5000"], ["3.0e-12"]]


def test_a_lone_sentence_is_one_note(summary):
    summary.add_extra_txt("abc")
    summary.add_extra_txt(["d", "e"])
    assert summary.notes == ["@n_1", "abc", "d", "e"]


def test_statsmodels_ways_to_add_tables(summary):
    x, noise = np.random.default_rng(0).normal(size=(2, 50))
    ols = smf.ols("y ~ x", pd.DataFrame({"y": x + noise, "x": x})).fit()
    summary.add_table_2cols(ols, "More", [("No. Observations:", None)], [("Who:", ["<i>"])])
    summary.add_table_2cols(ols)
    summary.add_table_params(ols, alpha=0.1)
    summary.tables.append(ols.summary().tables[1])
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    assert ["No. Observations:", "50", "Who:", "<i>"] in rows and ["Dep. Variable:", "y"] in rows
    ours, theirs = (np.array(row[1:], float) for row in rows if row[:1] == ["x"])
    np.testing.assert_allclose(ours[:4], theirs[:4], atol=1e-3)
    np.testing.assert_allclose(ours[4:], ols.conf_int(0.1).loc["x"], atol=1e-3)
    assert "<i>" not in summary.as_html()
    assert "P>|t|" in summary.as_text() and "More" in summary.as_latex()
    with pytest.raises(TypeError, match="one column of params"):
        summary.add_table_params(summary)
    with pytest.raises(ValueError, match="2 parameters, but 1 names"):
        summary.add_table_params(ols, xname=["a"])


def test_table_without_rows():
    assert "first" in Summary("t", tables={"": pd.DataFrame({"first": []})}).as_text()


def test_pvalues_look_alike_whatever_stands_beside_them():
    for pvalues in ([2.592e-9], [2.592e-9, 1.0]):
        table = Summary("t", tables={"": pd.DataFrame({"pvalue": pvalues})}).tables[0]
        assert table.data[1:] == [["2.6e-09"], ["1.0000"]][: len(pvalues)]


def test_censored_numbers_align_with_numbers_and_a_tilde_is_not_raised():
    frame = pd.DataFrame({"label": ["a", "1"], "95%": [">50", "7.250"]})
    latex = Summary("y ~ x", tables={"": frame}).as_latex()
    assert r"\begin{tabular}{lr}" in latex
    assert r"y \ensuremath{\sim} x" in latex
