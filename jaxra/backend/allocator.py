"""Memory that one scan frees should serve the next, without a trip to the operating system."""

import functools

import numpy as np

_LARGEST_KEPT_BYTES = 2**25 - 2**13
"""The largest freed buffer that is kept: just under the 32 MiB up to which glibc adapts."""


@functools.cache
def reuse_freed_memory() -> None:
    """Have freed buffers reused. XLA allocates anew for each call, and first touching memory is slow.

    glibc hands large blocks back to the system, until it has seen a larger one freed (see M_MMAP_THRESHOLD in
    mallopt(3)). So this frees one that was never touched. It changes no setting, and elsewhere does nothing.
    """
    np.empty(_LARGEST_KEPT_BYTES, np.uint8)
