"""Every notebook runs from top to bottom, at the small sizes that FRACJAX_QUICK selects."""

import os
import shutil
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

from tests.reference import CASE_FILES

ROOT = Path(__file__).parents[1]
ITALY_CSV = CASE_FILES / "dpc-covid19-ita-andamento-nazionale.csv"
STRICT = r"""
import warnings
for kind in DeprecationWarning, PendingDeprecationWarning, FutureWarning:
    warnings.filterwarnings("error", "", kind, r"(__main__|paper_tools|fracjax|fitting)\b")
"""

each_notebook = pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@each_notebook
def test_is_stored_without_outputs(path):
    assert not any(cell.outputs for cell in code_cells(nbformat.read(path, as_version=4)))


@pytest.mark.thorough
@each_notebook
def test_runs_and_shows_a_figure(path, tmp_path):
    # The kernel inherits the run's compilation cache with the rest of the environment.
    environment = os.environ | {
        "FRACJAX_QUICK": "1",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONPATH": str(ROOT),
    }
    italy_csv = Path(environment.setdefault("ITALY_CSV", str(ITALY_CSV)))
    if "italy" in path.stem and not italy_csv.exists():
        pytest.skip("needs the Italian case file; set FRACJAX_CASE_FILES to its folder")
    folder = shutil.copytree(path.parent, tmp_path / "notebooks")
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(STRICT))
    client = NotebookClient(notebook, timeout=900, kernel_name="python3")
    client.execute(cwd=str(folder), env=environment)
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
