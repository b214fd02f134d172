"""What the CPU's forms need of memory: that freed buffers are reused, and others are written in place.

JAX 0.11.1 copies a buffer to write one element (jax-ml/jax issue 40101), which turns seconds into days. Its
compiled programs read the same as those of a sound version, so only a clock can tell.
"""

import concurrent.futures
import functools
import timeit

import jax
import numpy as np

from jaxra.backend import serial

_KNOWN_TO_BE_SOUND = ("0.10.", "0.11.0", "0.11.2", "0.12.1")
"""The versions of JAX that are spared the check, which takes a tenth of a second."""
_BUFFER = 2**20
_WRITES = (serial.STRIDE, 256)
_SLOWDOWN = 16
"""The ratio of times that shows copying. In place, 64 times as many writes take no longer."""
_LARGEST_KEPT_BYTES = 2**25 - 2**13
"""The largest freed buffer that is kept: just under the 32 MiB up to which glibc adapts."""


def require() -> None:
    if (
        jax.default_backend() == "cpu"
        and not jax.__version__.startswith(_KNOWN_TO_BE_SOUND)
        and not updates_in_place()
    ):
        raise RuntimeError(
            f"JAX {jax.__version__} copies a whole buffer to change one element of it, so a run on a CPU "
            f'would not end; run pip install --upgrade "jax!={jax.__version__}" and restart'
        )


@functools.cache
def updates_in_place() -> bool:
    with concurrent.futures.ThreadPoolExecutor(1) as pool:  # the caller's thread may be in a trace
        few, many = pool.submit(_seconds).result()
    return many < _SLOWDOWN * few


def _seconds() -> list[float]:
    append = jax.jit(serial.append)
    values = np.ones(max(_WRITES), np.int32)
    buffers = jax.device_put((np.ones(_BUFFER, np.int32), 0 * values, values))

    def write(count: int) -> None:
        append(*buffers, np.int32(count)).block_until_ready()

    return [min(timeit.repeat(functools.partial(write, count), repeat=4, number=1)) for count in _WRITES]


@functools.cache
def reuse_freed_memory() -> None:
    """Have freed buffers reused. XLA allocates anew for each call, and first touching memory is slow.

    glibc hands large blocks back to the system, until it has seen a larger one freed (see M_MMAP_THRESHOLD in
    mallopt(3)). So this frees one that was never touched. It changes no setting, and elsewhere does nothing.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)
