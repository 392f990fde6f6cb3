"""The notebooks run from start to finish, and can be read without being run."""

import re
import runpy
from pathlib import Path

import nbclient
import nbformat
import pytest

REFRESH = runpy.run_path(str(Path(__file__).parents[1] / "notebooks/refresh.py"))
each_notebook = pytest.mark.parametrize("path", REFRESH["NOTEBOOKS"], ids=lambda path: path.stem)


def assert_readable(notebook):
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for cell in cells:
        if re.search(r"\.plot\w*\(", cell.source.splitlines()[-1]):
            assert any("image/png" in output.get("data", {}) for output in cell.outputs)
    outputs = [output for cell in cells for output in cell.outputs]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 3
    said = str([output.get("text") or output["data"]["text/plain"] for output in outputs])
    assert not re.search(r"NOT CONVERGED|site-packages|ipykernel|/tmp/", said)


@pytest.mark.notebook
@each_notebook
def test_the_notebook_runs_and_its_fits_converge(path):
    assert_readable(REFRESH["executed"](path))


@each_notebook
def test_the_notebook_is_stored_with_its_figures(path):
    assert_readable(nbformat.read(path, 4))
    assert path.stat().st_size < 2e6


@pytest.mark.thorough
def test_progress_shows_in_jupyter_and_then_goes(tmp_path):
    source = """
import time
from calib.parallel.progress import Progress
with Progress(True) as progress:
    progress.stage("<Warming up>", 4)
    progress.note("A note")
    time.sleep(0.3)
    progress.advance(1)
"""
    notebook, seen = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), []

    class Watching(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            seen.append(message["content"].get("data", {}).get("text/html", ""))
            return super().process_message(message, *rest)

    Watching(notebook).execute()
    assert any('<progress value="0.250"></progress> &lt;Warming up&gt; 25%' in s for s in seen)
    bar, note = notebook.cells[0].outputs
    assert bar.data == {"text/plain": ""} and (note.name, note.text) == ("stdout", "A note\n")
