from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[2] / "docs" / "notebooks"

# A last cell for each notebook: what its text claims.
CLAIMS = {
    "mission-study": """
assert abs(found.value[0] - 3.0) < 0.03
assert after.parallax_error_uas[0] < before.parallax_error_uas[0]
assert before.median_uwe[0] > 1.05 and abs(after.median_uwe[0] - 1) < 0.05
assert abs(trend.corr().nu_eff.residual_uas) > 0.9
""",
    "dr4-refit": """
assert worst == ranked.source_id[0] == 3 and abs(ranked.accel_ra[0] - 1.5) < 0.05
assert (abs(ranked.parallax_7p - 2 * ranked.source_id) < 0.05).all()
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_stores_no_output_and_shows_what_it_claims(path, tmp_path, monkeypatch):
    for name in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)

    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 2
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
