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
from jaxra.backend import compiling, in_place, tracing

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


LOOK_UPS = {
    "plain": lambda table, index: table[index],
    "in a jit": lambda table, index: jax.jit(lambda at: table[at])(index),
    "in a branch": lambda table, index: jax.lax.cond(index[0] > 0, lambda: table[index], lambda: 0.0 * index),
    "as a key": lambda table, index: jax.random.key_data(table[index])[:, 0],
}


@pytest.mark.quick  # so that it also meets the newest JAX, which keeps large constants out of a program
@pytest.mark.parametrize("way", LOOK_UPS)
def test_one_entry_of_a_large_constant_changes_a_digest(way):
    def digest(entry):
        table = jnp.ones(2000).at[1500].set(entry)
        if way == "as a key":
            table = jax.vmap(jax.random.key)(table.astype(int))
        look_up = jax.jit(lambda index: LOOK_UPS[way](table, index))
        return tracing.digest_of_trace(look_up.trace(np.arange(3)))

    assert digest(1) == digest(1) != digest(2)


@pytest.mark.slow
def test_the_first_command_needs_seven_programs(monkeypatch):
    names = []
    lower = compiling.SharedProgram.lower

    def noted(self, function, *arguments):
        done = lower(self, function, *arguments)
        names.extend([function.__name__] * done)
        return done

    compiling._program.cache_clear()
    monkeypatch.setattr(compiling.SharedProgram, "lower", noted)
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


SHARED_BY_THREADS = """
import concurrent.futures, itertools, threading, time
import jax, numpy as np
from jaxra.backend import compiling

class Yielding:
    def __eq__(self, other):
        time.sleep(0)  # lets another thread run, as any Python code may
        return True

    def __hash__(self):
        return 0

class Tree(tuple):
    pass

jax.tree_util.register_pytree_node(Tree, lambda tree: (tree[:], Yielding()), lambda _, leaves: Tree(leaves))

def total(tree, *, repetition):
    return sum(tree)

def use(program, start):
    start.wait()
    for tree in map(Tree, itertools.product(KINDS, repeat=2)):
        program(tree)

# Each mix of these adds an entry to a program's cache in jaxlib.
KINDS = np.ones(4, np.float32), jax.numpy.ones(4), jax.device_put(np.ones(4), jax.devices()[0])
with concurrent.futures.ThreadPoolExecutor(4) as pool:
    for repetition in range(100):
        program = compiling.compile_for(total, Tree(KINDS[:2]), repetition=repetition)
        list(pool.map(use, [program] * 4, [threading.Barrier(4)] * 4))
"""


@pytest.mark.quick
def test_threads_can_share_a_program_whose_arguments_compare_in_python():
    done = subprocess.run([sys.executable, "-c", SHARED_BY_THREADS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_program_refuses_arguments_with_other_static_fields():
    call = compiling.Caller()
    assert call(jax.tree.leaves, {"first": np.ones(())}) == [1]
    with pytest.raises(TypeError, match="structure"):
        call(jax.tree.leaves, {"second": np.ones(())})
