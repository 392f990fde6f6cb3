"""Executes notebooks, and stores them with their outputs.

    python notebooks/refresh.py [NOTEBOOK ...]

They run in an empty folder, with no input files.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))
# Python puts the path of a temporary file before a warning, and the line of code after it.
_WARNING = re.compile(r"^\S+:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def executed(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, 4)
    environment = {key: value for key, value in os.environ.items() if key != "CALIB_DATA"}
    with tempfile.TemporaryDirectory() as folder:
        nbclient.NotebookClient(
            notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}}
        ).execute(env=environment)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # A progress bar leaves an empty output.
        cell.outputs = [o for o in cell.outputs if o.get("data") != {"text/plain": ""}]
        for output in cell.outputs:
            if output.output_type == "stream":
                output.text = _WARNING.sub(r"\1", output.text)
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        nbformat.write(executed(path), path)
        print(f"{path.name}: {path.stat().st_size / 1e6:.1f} MB")
