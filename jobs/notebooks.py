"""Run the notebooks, and store them with their outputs: `make notebooks`."""

import re
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parents[1] / "notebooks"


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        nbclient.execute(notebook, cwd=scratch, timeout=600, record_timing=False)
    notebook.metadata = {"kernelspec": notebook.metadata["kernelspec"]}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if _is_kept(output)]
    # A cluster's port changes with each run.
    path.write_text(re.sub(r"(127\.0\.0\.1):\d+", r"\1:8786", nbformat.writes(notebook)) + "\n")


def _is_kept(output: nbformat.NotebookNode) -> bool:
    """Progress is of no use afterwards, and warnings name the files of this machine."""
    data = output.get("data", {})
    finished = data.get("text/html") == "" or "application/vnd.jupyter.widget-view+json" in data
    return output.get("name") != "stderr" and not finished


if __name__ == "__main__":
    for notebook in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(FOLDER.glob("*.ipynb")):
        refresh(notebook)
