import faulthandler
import gc
import os
import sys

import jax
import matplotlib
import pytest

matplotlib.use("agg")

# Most of the suite's time goes into tracing and compiling programs that then run for a moment.
gc.set_threshold(100_000, 20, 100)
if jax.__version_info__[:2] == (0, 10):  # XLA aborts on a flag that its version lacks
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false "
        "--xla_cpu_parallel_codegen_split_count=1",
    )

QUICK = (
    "backend/test_draws.py",
    "engine/test_inspection.py",
    "io/test_awkward_files.py",
    "io/test_logs_and_scientific_files.py",
    "io/test_tables_of_gains.py",
    "model/test_cell.py",
    "model/test_inputs.py",
    "model/test_population.py",
    "model/test_survey.py",
    "model/test_traffic.py",
    "paper/test_claims.py",
    "plots/test_plots.py",
    "results/test_using_results.py",
    "sweeping/test_sweep.py",
)


# These start first, so that no worker is left with a long file at the end.
LONGEST = (
    "test_notebooks.py",
    "test_tuning.py",
    "test_relevance.py",
    "test_simulation.py",
    "test_anything.py",
    "test_hard_problems.py",
)


# The share of Linux's memory mappings at which a worker releases what its earlier files compiled.
MOST_MAPPINGS = 0.25
# The lines of a crashed worker's stack that a report shows.
CRASH_LINES = 40


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="Run every row of the tables of reference values.")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(
            items=[each for each in items if each.get_closest_marker("further_row")]
        )
        items[:] = [each for each in items if not each.get_closest_marker("further_row")]
    items.sort(key=lambda item: item.path.name not in LONGEST)


def pytest_itemcollected(item):
    if item.path.as_posix().endswith(QUICK):
        item.add_marker(pytest.mark.quick)
    if item.get_closest_marker("slow_but_first") and any(item.callspec.indices.values()):
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Most of the suite's time is compiling, so its processes share one cache."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    folder = os.environ.get("JAXRA_TEST_CACHE", folder)  # a folder that lasts makes later runs quicker
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    os.environ["MPLBACKEND"] = "agg"
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="module", autouse=True)
def few_old_programs():
    """Tests compile outside jaxra's own bounded cache too, so a worker would else grow to the very end."""
    from jaxra.backend import compiling

    if compiling.share_of_mappings() > MOST_MAPPINGS:
        compiling.forget_programs()
        gc.collect()


def crash_file(config, worker_id):
    return config.cache.mkdir("crashes") / f"{worker_id}.txt"


@pytest.fixture(scope="session", autouse=True)
def kept_crash_stacks(pytestconfig, worker_id):
    """A worker that crashes leaves the stacks of its threads in a file."""
    if worker_id == "master":
        yield
        return
    with open(crash_file(pytestconfig, worker_id), "w") as file:
        faulthandler.enable(file)
        yield
        faulthandler.disable()


def pytest_handlecrashitem(report):
    """Add the signal and the guilty thread's stack to the report of a crash, which only names the test."""
    path = crash_file(report.node.config, report.node.gateway.id)
    if not path.exists() or not path.stat().st_size:  # it was killed, or died before its first test
        return
    signal, *stacks = path.read_text().split("\n\n")
    guilty = [stack for stack in stacks if stack.startswith("Current thread")]
    lines = guilty[0].splitlines()[:CRASH_LINES] if guilty else ["It was in none of Python's threads."]
    report.longrepr = "\n".join([report.longrepr, signal, *lines])


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def no_compiling():
    """Fails the test if jaxra compiles anything during it."""
    from jaxra.backend import compiling

    before = compiling.clock.read()
    yield
    assert compiling.clock.read() == before
