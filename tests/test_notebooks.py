"""Every notebook runs without a warning, and its stored output is small and portable."""

import json
import re
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """The name of a kernel on this interpreter, whatever kernels the user has installed."""
    folder = tmp_path / "jupyter" / "kernels" / "under-test"
    folder.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": folder.name, "language": "python"}
    (folder / "kernel.json").write_text(json.dumps(spec))
    for name in ("JUPYTER_PATH", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that pictures are drawn inline
    return folder.name


@pytest.mark.slow
@each_notebook
def test_notebook_runs(path, kernel, tmp_path, request, monkeypatch):
    notebook = nbformat.read(path, 4)
    if any("LASPATED_DATA" in cell.source for cell in notebook.cells):
        monkeypatch.setenv("LASPATED_DATA", str(request.getfixturevalue("real_data").resolve()))
    stored = pictures(notebook)
    NotebookClient(
        notebook, kernel_name=kernel, timeout=600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    errors = "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")
    assert not re.search("(Laspated|Convergence|Runtime|User)Warning", errors), errors
    assert pictures(notebook) == stored > 0


@each_notebook
def test_stored_output_is_small_and_names_no_local_path(path):
    assert path.stat().st_size < 150_000, "store it with notebooks/refresh.py"
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    for output in outputs(notebook):
        text = output.get("text") or output["data"]["text/plain"]
        assert not re.search(r"""(^|[\s"'(])(/\w+/|[A-Z]:\\)""", text)


def test_only_the_case_study_needs_real_data():
    needs = [path.stem for path in NOTEBOOKS if "LASPATED_DATA" in path.read_text(encoding="utf-8")]
    assert needs == ["7_rio_de_janeiro"]
