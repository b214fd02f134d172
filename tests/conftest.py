import os

import jax
import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Most of the suite's time is compiling, so its processes share one cache."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ["MPLBACKEND"] = "agg"
    jax.config.update("jax_compilation_cache_dir", folder)


@pytest.fixture
def no_compiling():
    """Fails the test if jaxra compiles anything during it."""
    from jaxra import compiling

    before = compiling.clock.read()
    yield
    assert compiling.clock.read() == before
