"""Which programs are compiled, and that no cache of them changes a number."""

import os
import shutil
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import jaxra
from jaxra.backend import compiling, in_place

pytestmark = pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
SIZES = {"num_trials": 4, "num_blocks": 40, "warmup_blocks": 0}


@pytest.mark.slow
def test_a_process_with_edited_code_leaves_nothing_to_a_clean_one(tmp_path):
    backoff = shutil.copytree(ROOT / "jaxra", tmp_path / "jaxra") / "model/access/backoff.py"
    clean = backoff.read_text("utf-8")
    (tmp_path / "clean.py").write_text(clean, "utf-8")
    script = f"""
import jaxra.model.access.backoff, shutil
jaxra.use_compilation_cache("cache")
shutil.copy("clean.py", "jaxra/model/access/backoff.py")
print(jaxra.simulate(jaxra.SUCRe(), **{SIZES}).mean_delay_blocks.value)
"""

    def delay():
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return float(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment))

    backoff.write_text(clean.replace("self.dead_blocks + 1", "self.dead_blocks + 9"), "utf-8")
    edited = delay()
    assert delay() == pytest.approx(jaxra.simulate(jaxra.SUCRe(), **SIZES).mean_delay_blocks.value)
    assert delay() != edited


def test_a_patched_rule_acts_and_only_while_it_is_there():
    before = jaxra.simulate(jaxra.Baseline(), **SIZES).counts
    with mock.patch.object(jaxra.Baseline, "repeat", lambda self, ue, heard: False):
        assert jaxra.simulate(jaxra.Baseline(), **SIZES).counts.admitted == 0 < before.admitted
    assert jaxra.simulate(jaxra.Baseline(), **SIZES).counts == before


@pytest.mark.slow  # it clears JAX's caches, which the other tests would pay for
@pytest.mark.parametrize("dtype", [float, int, np.float32])
def test_a_table_that_is_edited_in_place_acts(dtype):
    table = np.ones(12, dtype)

    class ByAttempt(jaxra.Baseline):
        def repeat(self, ue, heard):
            return jnp.asarray(table)[ue.attempt] > 0

    assert jaxra.simulate(ByAttempt(), **SIZES).attempts_histogram.value[0] > 0
    table[1] = 0
    assert jaxra.simulate(ByAttempt(), **SIZES).attempts_histogram.value[0] == 0


@pytest.mark.slow
def test_the_first_command_needs_seven_programs(monkeypatch):
    names = []
    lower = compiling._Program.lower

    def noted(self, function, *arguments):
        done = lower(self, function, *arguments)
        names.extend([function.__name__] * done)
        return done

    compiling._program.cache_clear()
    monkeypatch.setattr(compiling._Program, "lower", noted)
    for protocol in (jaxra.Baseline(), jaxra.SUCRe(), jaxra.ACBPC()):
        jaxra.simulate(protocol, num_blocks=8, warmup_blocks=0)
    assert sorted(names) == ["advance"] * 3 + ["arrive", "draw_chunk", "seat", "summarise"]


def test_a_bucket_is_handed_to_jax_and_makes_no_folder(tmp_path, monkeypatch):
    settings = {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    jaxra.use_compilation_cache("gs://bucket/cache")
    assert settings["jax_compilation_cache_dir"] == "gs://bucket/cache"
    assert not list(tmp_path.iterdir())


def test_a_jax_that_copies_for_each_write_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.11.1")
    monkeypatch.setattr(in_place, "updates_in_place", lambda: False)
    compiling._program.cache_clear()
    with pytest.raises(RuntimeError, match=r"jax!=0\.11\.1"):
        jaxra.simulate(jaxra.SUCRe(), **SIZES)
    with pytest.raises(RuntimeError, match="copies a whole buffer"):
        jaxra.draw_ues(jax.random.key(0), jaxra.build_cell(jaxra.SUCRe()), 3)
