import nbclient
import nbformat
import pytest

from tests.support import QUICK_COMPILE, ROOT

NOTEBOOKS = sorted(path.name for path in ROOT.glob("notebooks/*.ipynb"))


def pictures(notebook):
    return sum("image/png" in output.get("data", ()) for cell in notebook.cells for output in cell.get("outputs", ()))


@pytest.mark.slow
@pytest.mark.parametrize("name", NOTEBOOKS)
def test_a_notebook_runs_at_a_reduced_size_and_is_stored_with_its_pictures(name, tmp_path, monkeypatch, request):
    if "measured" in name:
        measured = request.getfixturevalue("reference").parent / "fresnel/FoamDielExtTM.txt"
        (tmp_path / measured.name).symlink_to(measured)
    monkeypatch.setenv("BPDIFF_SMALL", "1")
    monkeypatch.setenv("XLA_FLAGS", QUICK_COMPILE)
    notebook = nbformat.read(ROOT / "notebooks" / name, 4)
    stored = pictures(notebook)
    nbclient.execute(notebook, cwd=str(tmp_path))
    assert pictures(notebook) == stored >= 2
