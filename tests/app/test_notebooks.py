import base64
import re

import nbformat
from harness import PATIENCE, ROOT, drive
from nbclient import NotebookClient

import metroloop as ml


def test_the_example_notebook_runs_and_shows_every_result():
    notebook = nbformat.read(ROOT / "examples/first_look.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells)
    NotebookClient(notebook, timeout=PATIENCE).execute()
    shown = [cell.outputs[-1].data for cell in cells[1:]]
    kinds = [data["text/plain"].partition("(")[0] for data in shown]
    assert kinds == ["Solution", "Compiled", "RunResult", "StoredRun", "Study", "Comparison"]
    for data in shown:
        (picture,) = re.findall('base64,([^"]+)', data["text/html"])
        assert "<table>" in data["text/html"]
        assert b"<svg" in base64.b64decode(picture)


def test_a_users_text_stays_text():
    name = "<script>alert(1)</script> $x^"
    channel, run = (
        ml.Lindblad(parameters=name, hamiltonian={"Z": name}),
        ml.RunSettings(rounds=2, particles=100),
    )
    problem = ml.Problem(
        channel, ml.Uniform(low=0, high=1), ml.MSE(), run=run, device=ml.IdealDevice()
    )
    cells = [
        x._repr_html_() for x in (drive(problem, out="run"), ml.load_run("run"), ml.solve(problem))
    ]
    assert not any("<script" in cell for cell in cells)
    assert all("&lt;script&gt;alert(1)" in cell for cell in cells[:2])
