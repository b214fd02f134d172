"""Sweeps that are interrupted, share a folder, or run on a cluster: all with real processes."""

import concurrent.futures
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time

import distributed
import pytest
import xarray as xr
from support import run_jaxra

import jaxra
from jaxra.cli import main
from jaxra.results import provenance
from jaxra.studies.sweeping import execution

ANY_PORT = "127.0.0.1:0"  # for a cluster's web server, so that tests side by side do not ask for one port
POINTS = 16
SWEEP = [
    "sweep",
    "--protocols=acbpc",
    f"--over=target_snr_db=1:{POINTS}",
    "--num_trials=64",
    "--num_blocks=64",
]
# A background job ignores Ctrl-C, and its children would inherit that.
AT_A_TERMINAL = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("jaxra", run_name="__main__")
"""
IN_A_PACKAGE = """
import jaxra
from lab import helpers

class Mine(jaxra.ACBPC):
    def power(self, ue):
        return helpers.same(super().power(ue))
"""
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals and limits")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main([*SWEEP, f"--out={folder}"]) == 0
    return folder


def finished(folder):
    return len(list(folder.glob("points/[!.]*.json")))


def start(folder, *flags, points=2):
    """A sweep in another process, once it has finished some points."""
    command = [sys.executable, "-c", AT_A_TERMINAL, *SWEEP, f"--out={folder}", *flags]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    while finished(folder) < points:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
    return process


def assert_resumes(folder, unbroken):
    kept = {path: path.stat().st_mtime_ns for path in folder.glob("points/[!.]*.json")}
    assert main([*SWEEP, f"--out={folder}"]) == 0
    assert (folder / "results.csv").read_bytes() == (unbroken / "results.csv").read_bytes()
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


@pytest.mark.slow
def test_ctrl_c_then_resume(tmp_path, unbroken):
    process = start(tmp_path)
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1] == "jaxra: interrupted; run the same command to resume\n"
    assert process.returncode == 130
    assert finished(tmp_path) < POINTS
    assert_resumes(tmp_path, unbroken)


@pytest.mark.slow
def test_a_second_writer_is_refused_and_a_killed_one_is_resumed(tmp_path, unbroken, capsys):
    process = start(tmp_path)
    process.send_signal(signal.SIGSTOP)
    status = main([*SWEEP, f"--out={tmp_path}"])
    process.kill()
    process.communicate()
    assert status == 2
    assert "another sweep is writing" in capsys.readouterr().err
    assert finished(tmp_path) < POINTS
    assert_resumes(tmp_path, unbroken)


@pytest.mark.parametrize("largest_file", [6000, 40_000], ids=["in a point", "in the results"])
@pytest.mark.slow
def test_a_full_disk_then_resume(tmp_path, unbroken, largest_file):
    """A limit on the size of files makes writes fail halfway, as a full disk does."""
    script = (
        f"import resource, sys; resource.setrlimit(resource.RLIMIT_FSIZE, ({largest_file},) * 2); "
        "from jaxra.cli import main; sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", script, *SWEEP, f"--out={tmp_path}"], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert done.stderr.splitlines()[-1].startswith("jaxra: error:")
    assert not (tmp_path / "results.nc").exists()
    assert_resumes(tmp_path, unbroken)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": ANY_PORT, "n_workers": 2, "threads_per_worker": 1}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(tmp_path, unbroken, client):
    victim = next(iter(client.run(os.getpid).values()))
    process = start(tmp_path, f"--scheduler={client.scheduler.address}", points=3)
    os.kill(victim, signal.SIGKILL)
    assert finished(tmp_path) < POINTS
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    assert (tmp_path / "results.csv").read_bytes() == (unbroken / "results.csv").read_bytes()


@pytest.mark.slow
def test_a_cluster_runs_a_users_protocol(tmp_path, client):
    class Timid(jaxra.ACBPC):
        caution: float = 0.9

        def repeat(self, ue, heard):
            return self.caution * super().repeat(ue, heard)

    arguments = {"caution": [0.8], "num_trials": 64, "num_blocks": 64}
    local = jaxra.sweep(Timid(), **arguments)
    xr.testing.assert_identical(jaxra.sweep(Timid(), executor=client, **arguments), local)

    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "__init__.py").touch()
    (tmp_path / "lab" / "helpers.py").write_text("def same(x):\n    return x\n")
    (tmp_path / "lab" / "mine.py").write_text(IN_A_PACKAGE)
    scheduler = f"--scheduler={client.scheduler.address}"
    flags = ["--protocols=lab.mine:Mine", "--out=study", scheduler, *SWEEP[-2:]]
    done = run_jaxra("sweep", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    expected = jaxra.simulate(jaxra.ACBPC(), num_trials=64, num_blocks=64).failure_probability.value
    assert jaxra.load(tmp_path / "study").failure_probability.item() == expected


@pytest.mark.slow
def test_points_record_the_workers_versions(client, monkeypatch):
    monkeypatch.setattr(provenance, "versions", lambda: {"jaxra": "the client's"})
    study = jaxra.sweep(jaxra.ACBPC(), executor=client, num_trials=64, num_blocks=64)
    assert json.loads(study.versions)[0]["jaxra"] == jaxra.__version__


@pytest.mark.slow
def test_a_forking_pool_does_not_deadlock(unbroken):
    pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.warns(jaxra.JaxraWarning, match="spawn"):
        study = jaxra.sweep(jaxra.ACBPC(target_snr_db=1), executor=pool, num_trials=64, num_blocks=64)
    assert study.energy.item() == jaxra.load(unbroken).energy[0, 0]


def test_a_cluster_without_workers_and_then_without_a_scheduler_says_so(monkeypatch):
    cluster = distributed.LocalCluster(host="127.0.0.1", dashboard_address=ANY_PORT, n_workers=0)
    notes = []
    monkeypatch.setattr(execution, "PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(execution, "warn", lambda note: (notes.append(note), cluster.close()))
    client = distributed.Client(cluster.scheduler_address, timeout=1)
    with client, pytest.raises(ConnectionError, match="resumes"):
        jaxra.sweep(jaxra.ACBPC(), executor=client)
    assert "waiting for a worker" in notes[0]
