import re
from pathlib import Path

import nbclient
import nbformat
import pytest
from helpers import need_hub

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def outputs(notebook, folder):
    nbclient.execute(notebook, cwd=str(folder), timeout=400)
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_from_top_to_bottom(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    named = re.search(r'"(hf://.*?)"', "".join(cell.source for cell in notebook.cells))
    need_hub(named[1] if named else "hf://sentence-transformers/all-MiniLM-L6-v2")
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook, tmp_path))


def test_progress_shows_in_a_cell(tmp_path):
    source = (
        "import lshdask.progress as p\np._QUIET = 0\nshown = p.Progress(None)\n"
        "shown.stage('Scoring', 8)\nshown.advance(1)\nshown._due = 0\nshown.advance(1)"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    (output,) = outputs(notebook, tmp_path)
    assert '<progress value="0.250">' in output.data["text/html"]
    assert output.data["text/plain"].endswith("left")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_small_with_its_pictures_and_no_local_path(path):
    text = path.read_text("utf-8")
    assert '"image/png"' in text
    assert len(text) < 400_000
    assert not re.search(r"[\s\"'](/(home|root|tmp|Users|work)/|[A-Z]:\\)|site-packages", text)
