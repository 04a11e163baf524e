"""A SimpleTable whose labels stay text in every format."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.iolib.table import SimpleTable

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    # Brackets and stars would be read as arguments of the line break before them.
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",  # the text tilde is a raised accent
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
}
NUMBER = re.compile(r"[+-]?(\d+\.?\d*(e[+-]?\d+)?|inf)")


def one_line(text: str) -> str:
    """Text without line breaks or other control characters."""
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]", " ", text)


def escape_html(text: str) -> str:
    # Notebooks run MathJax over HTML output, and it only pairs dollars within one element.
    return html.escape(text).replace("$", "<span>$</span>")


def escape_latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(char, char) for char in text))


def csv_lines(rows: Iterable[Sequence[str]]) -> str:
    """Quoted CSV in which no cell is taken for a formula by a spreadsheet."""

    def inert(cell: str) -> str:
        risky = cell.lstrip().startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(cell)
        return "'" + cell if risky else cell

    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return stream.getvalue().removesuffix("\n")


def _width(text: str) -> int:
    """Columns that the text fills in a terminal."""
    visible = (char for char in text if not unicodedata.combining(char))
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in visible)


class Table(SimpleTable):
    """Rows of text; `align` has an "l" or an "r" for each column."""

    def __init__(
        self, rows: list[list[str]], header: list[str] | None, align: str, title: str = ""
    ) -> None:
        self._align, self._n_head = align, int(bool(header))
        cells = [[one_line(cell) for cell in row] for row in ([header] if header else []) + rows]
        super().__init__(cells, title=one_line(title))

    def _texts(self, rows: list[Any]) -> list[list[str]]:
        """Read the cells as they are now: the caller may have edited them."""
        texts = [[one_line(str(getattr(cell, "data", cell))) for cell in row] for row in rows]
        if any(len(row) != len(self._align) for row in texts):
            raise ValueError(f"Each row of this table must keep its {len(self._align)} cells.")
        return texts

    @property
    def _head(self) -> list[list[str]]:
        return self._texts(self[: self._n_head])

    @property
    def _body(self) -> list[list[str]]:
        return self._texts(self[self._n_head :])

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._body, self._head[0] if self._head else None, self._align, self.title)

    def _column_widths(self) -> list[int]:
        return [max(map(_width, column)) for column in zip(*self._head, *self._body, strict=True)]

    @property
    def text_width(self) -> int:
        """The least width of `as_text`."""
        return max(sum(self._column_widths()) + 2 * (len(self._align) - 1), _width(self.title))

    def as_text(self, width: int = 0) -> str:
        width = max(width, self.text_width)
        widths = self._column_widths()
        spare = width - sum(widths) - 2 * (len(widths) - 1)
        growing = [j for j, side in enumerate(self._align) if side == "r"] or [len(widths) - 1]
        for k, j in enumerate(growing):
            widths[j] += (spare + k) // len(growing)

        def line(row: list[str]) -> str:
            cells = []
            for cell, size, side in zip(row, widths, self._align, strict=True):
                padding = " " * (size - _width(cell))
                cells.append(cell + padding if side == "l" else padding + cell)
            return "  ".join(cells).rstrip()

        lines = [self.title.center(width).rstrip()] if self.title else []
        lines.append("=" * width)
        if self._head:
            lines += [line(self._head[0]), "-" * width]
        return "\n".join([*lines, *map(line, self._body), "=" * width])

    def as_html(self) -> str:
        def line(row: list[str], in_head: bool) -> str:
            cells = []
            for cell, side in zip(row, self._align, strict=True):
                tag = "th" if in_head or side == "l" else "td"
                style = "text-align: " + ("left" if side == "l" else "right")
                cells.append(f'<{tag} style="{style}">{escape_html(cell)}</{tag}>')
            return f"<tr>{''.join(cells)}</tr>"

        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{escape_html(self.title)}</caption>")
        lines += [line(row, True) for row in self._head]
        lines += [line(row, False) for row in self._body]
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        def line(row: list[str]) -> str:
            return " & ".join(map(escape_latex, row)) + r" \\"

        lines = [rf"\begin{{tabular}}{{{self._align}}}"]
        if self.title:
            title = rf"\textbf{{{escape_latex(self.title)}}}"
            lines.append(rf"\multicolumn{{{len(self._align)}}}{{c}}{{{title}}} \\")
        lines.append(r"\hline")
        if self._head:
            lines += [line(self._head[0]), r"\hline"]
        lines += [*map(line, self._body), r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self) -> str:
        return csv_lines(([[self.title]] if self.title else []) + self._head + self._body)

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex_tabular()
