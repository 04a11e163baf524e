"""A Sphinx extension that runs each page's Python blocks, and shows what they print and draw."""

import io
import os
import re
import tempfile
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.M | re.S)


@contextmanager
def in_empty_folder():
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(start)


def with_outputs(page, name, save):
    """Return the page with each block's output after it. `save` gives a figure's address."""
    namespace = {"__name__": "__main__"}

    def run(block):
        line = page.count("\n", 0, block.start(1))
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile("\n" * line + block[1], name, "exec"), namespace)
        parts = [block[0]]
        if text := printed.getvalue().rstrip():
            parts.append(f"```text\n{text}\n```\n")
        for number in plt.get_fignums():
            address = save(plt.figure(number), f"{name}-{line}-{number}.png")
            parts.append(f"![The figure that this code draws]({address})\n")
        plt.close("all")
        return "\n".join(parts)

    with in_empty_folder(), pd.option_context("display.width", 90, "display.max_columns", 20):
        return BLOCK.sub(run, page)


def add_outputs(app, name, source):
    def save(figure, file):
        path = Path(app.doctreedir, "figures", file)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=100)
        return Path(os.path.relpath(path, app.srcdir)).as_posix()

    source[0] = with_outputs(source[0], name, save)


def setup(app):
    plt.switch_backend("agg")
    app.connect("source-read", add_outputs)
