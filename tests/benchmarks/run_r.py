"""Run the R peers as black boxes."""

import json
import subprocess
import tempfile
from pathlib import Path


def run_r(code, given):
    """Run `code` with `given` as the R list `given`; return the value of its last expression."""
    with tempfile.TemporaryDirectory() as folder:
        folder = Path(folder)
        (folder / "given.json").write_text(json.dumps(given, default=lambda array: array.tolist()))
        (folder / "script.R").write_text(
            "suppressMessages(library(gss)); set.seed(1)\n"
            'given <- jsonlite::fromJSON("given.json")\n'
            f"result <- local({{{code}}})\n"
            'jsonlite::write_json(result, "result.json", digits = NA, na = "null")\n'
        )
        subprocess.run(["Rscript", "script.R"], cwd=folder, check=True)
        return json.loads((folder / "result.json").read_text())


# ssden at its defaults, as a function that is zero outside its domain; NA where it fails.
SSDEN_PDF = """
ssden_pdf <- function(y, grid) tryCatch({
  fit <- ssden(~y, data = data.frame(y = y)); pdf <- numeric(length(grid))
  inside <- grid >= min(fit$domain) & grid <= max(fit$domain)
  pdf[inside] <- dssden(fit, grid[inside]); pdf
}, error = function(e) rep(NA_real_, length(grid)))
"""
