"""What jaxra assumes of the machine that it runs on."""

import concurrent.futures
import errno
import os
import sys
import threading
import time
from unittest import mock

import jax
import numpy as np
import pytest
from support import run_jaxra

import jaxra
from jaxra.backend import compiling, devices
from jaxra.io import writing


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ({}, 64),
    ],
)
def test_the_core_count_heeds_a_quota(files, cores, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(devices, "CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert devices.num_cores() == cores


@pytest.mark.parametrize("driver", ["dev/nvidia0", "usr/lib/wsl/lib/libcuda.so.1"])
def test_a_gpu_that_jax_does_not_see_is_reported(driver, tmp_path, monkeypatch):
    drivers = [tmp_path / each.relative_to(each.anchor) for each in devices.NVIDIA_DRIVERS]
    monkeypatch.setattr(devices, "NVIDIA_DRIVERS", drivers)
    (tmp_path / "broken-1.0.dist-info").mkdir()  # a package with no metadata
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("jax.default_backend", lambda: "cpu")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    devices.warn_of_unused_gpu()
    (tmp_path / driver).parent.mkdir(parents=True)
    (tmp_path / driver).touch()
    with pytest.warns(jaxra.JaxraWarning, match=r"jax\[cuda1[23]\]"):
        devices.warn_of_unused_gpu()


def test_no_wait_for_a_thread_is_endless_since_windows_could_not_interrupt_it(monkeypatch):
    timeouts = []
    wait = threading.Condition.wait

    def noted(self, timeout=None):
        timeouts.append(timeout)
        return wait(self, timeout)

    future = concurrent.futures.Future()
    threading.Timer(2 * devices.POLL_SECONDS, future.set_result, [7]).start()
    time.sleep(devices.POLL_SECONDS / 2)  # the timer begins its own wait
    monkeypatch.setattr(threading.Condition, "wait", noted)
    assert devices.wait_for(future) == 7
    assert timeouts and None not in timeouts


def test_a_second_writer_is_refused_without_flock_too(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(errno.ENOSYS, "no flock")))
    with writing.sole_writer(tmp_path, "sweep"), pytest.raises(jaxra.InputError, match=r"delete .*\.lock"):
        writing.sole_writer(tmp_path, "sweep").__enter__()
    with writing.sole_writer(tmp_path, "sweep") as folder:
        assert folder == tmp_path


@pytest.mark.slow
def test_a_legacy_code_page_and_a_truncated_cache_entry(tmp_path):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    options = {"env": environment, "encoding": "cp1252"}
    command = ("simulate", "--protocol=baseline", "--max_attempts=1", "--num_trials=8")
    assert "tau" in run_jaxra("simulate", "--help", **options).stdout
    first = run_jaxra(*command, **options)
    assert "±" in first.stdout
    entry = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    second = run_jaxra(*command, **options)
    assert (second.stdout, second.stderr) == (first.stdout, "")
    assert entry.stat().st_size > 100


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_programs_are_released_before_the_mappings_run_out(monkeypatch):
    released = []
    monkeypatch.setattr(compiling, "forget_programs", lambda: released.append(True))
    for share in (1, 0):
        monkeypatch.setattr(compiling, "_MOST_MAPPINGS", share)
        assert compiling.call(lambda x: x + 1, 1) == 2
        assert len(released) == 1 - share


def test_a_leaf_is_sent_again_unless_its_bits_and_its_type_are_the_same():
    upload = devices.Uploads()
    first = upload([1.5, np.arange(3.0), 0.0, 1.0, np.zeros(2, np.int32), np.zeros(2)])
    leaves = [1.5, np.arange(3.0), -0.0, np.float32(1), np.zeros(2, np.float32), np.zeros((2, 1)), 7]
    second = upload(leaves)
    assert [a is b for a, b in zip(first, second, strict=False)] == [True, True, False, False, False, False]
    assert list(map(repr, second)) == list(map(repr, jax.device_put(leaves)))
