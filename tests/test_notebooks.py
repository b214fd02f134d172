import json
import sys

import nbclient
import nbformat
import numpy as np
import pytest
from support import ROOT, rows_of

NOTEBOOKS = ROOT / "notebooks"


def execute(name, folder):
    """Run a notebook at its small sizes, and return the kinds of output that it showed."""
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", as_version=4)
    (setup,) = (cell for cell in notebook.cells if "QUICK = False" in cell.source)
    setup.source = setup.source.replace("QUICK = False", "QUICK = True")
    nbclient.execute(notebook, cwd=str(folder), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return {kind for output in outputs for kind in output.get("data", {})}


@pytest.fixture(autouse=True)
def inline_plots(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["1_first_run", "3_tuning", "4_own_protocol", "5_barring_controller", "6_fresh_information"]
)
def test_a_notebook_runs_and_shows_plots_and_tables(name, tmp_path):
    assert {"image/png", "text/html"} <= execute(name, tmp_path)


@pytest.mark.slow
def test_the_papers_notebook_reproduces_the_paper(tmp_path):
    assert {"image/png", "text/html"} <= execute("2_paper_figures", tmp_path)
    out = tmp_path / "out"
    claims = json.loads((out / "claims.json").read_text(encoding="utf-8"), parse_constant=pytest.fail)[
        "claims"
    ]
    verdicts = {claim["name"]: claim["verdict"] for claim in claims}
    for name in (
        "failure_sucre",
        "failure_acbpc",
        "crossover_load",
        "flat_failure",
        "attempts_as_printed_acbpc",
    ):
        assert verdicts[name] == "reproduced"
    for name in ("attempts_sucre", "attempts_acbpc", "energy_at_137"):
        assert verdicts[name] == "not reproduced"
    report = (out / "report.md").read_text(encoding="utf-8")
    assert all(claim["statement"] in report.replace("\\", "") for claim in claims)
    pictures = list(out.glob("*.png"))
    assert len(pictures) == 5
    for picture in pictures:
        assert picture.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
        assert rows_of(picture.with_suffix(".csv"))


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_first_cell_installs_from_the_users_source(path, monkeypatch):
    setup = next(cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code")
    commands = []
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr("subprocess.run", lambda command, check: commands.append(command))
    with pytest.raises(RuntimeError, match="SOURCE"):
        exec(setup, {})
    for driver in (None, "nvidia-smi"):
        monkeypatch.setattr("shutil.which", lambda name, driver=driver: driver)
        exec(setup.replace('SOURCE = ""', 'SOURCE = "my/checkout"'), {})
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name == "jax_cuda13_plugin" or None)
    exec(setup.replace('SOURCE = ""', 'SOURCE = "my/checkout"'), {})
    monkeypatch.setattr(sys, "platform", "win32")
    exec(setup.replace('SOURCE = ""', 'SOURCE = "my/checkout"'), {})
    install = [sys.executable, "-m", "pip", "install", "--quiet", "my/checkout"]
    plain, with_gpu, on_colab, on_windows = commands
    assert on_windows == plain
    assert plain[: len(install)] == install and f"numpy=={np.__version__}" in plain
    assert set(with_gpu) - set(plain) == {"jax[cuda12]>=0.10,!=0.11.1"}
    assert set(on_colab) - set(plain) == {"jax[cuda13]>=0.10,!=0.11.1"}
