"""How much work one batch should hold, on each kind of device."""

import dataclasses

import jax

from jaxra.backend import devices, forms

MAX_BATCH_BYTES = 2 * 2**30
CHUNK = 196_608


@dataclasses.dataclass(frozen=True)
class Budget:
    senders: int
    """The UEs due in one block of a full batch."""
    least_senders: int
    """The fewest slots for senders. Fewer would save next to nothing."""
    short_run_senders: int
    """The slots for senders of all short runs, which would lose more by compiling than by idle slots."""
    search_senders: int
    """The same for the runs of a search, which must be small enough for many to share a batch."""
    launch_bound_senders: int
    """The slots up to which a block costs only its launches, so that narrower forms of it gain nothing."""
    cells: int
    pilots: int
    rows: int
    links: int
    """Senders × APs."""
    memory_bytes: int
    matrix_bytes: int
    """The memory for a receiver that works on whole matrices."""
    scan_blocks: tuple[int, int]
    """The least and the most blocks in a scan."""
    small_batch_scan: int
    """The least blocks in a scan of a small batch, which would otherwise wait for the host's next call."""
    stays_in_scan: int
    chunk: int | None
    """New UEs come in chunks of this size, so that all runs share one sampler; None for one chunk."""
    cohort: int
    """The most runs that share one batch. A CPU takes one at a time, which then stays in its cache."""
    min_batches: int
    default_batches: int
    bytes_per_antenna: int
    """The memory of each sender's antenna, under the antenna engine."""


def of_this_machine() -> Budget:
    if forms.for_this_machine() == forms.CPU:
        # Enough senders to hide the cost of starting a kernel, and few enough to stay in a core's cache.
        return Budget(
            senders=9600,
            least_senders=300,
            short_run_senders=2400,
            search_senders=2400,
            launch_bound_senders=0,
            cells=64,
            pilots=2048,
            rows=3 * 2**18,
            links=5 * 2**16,
            memory_bytes=MAX_BATCH_BYTES,
            matrix_bytes=2**24,
            scan_blocks=(128, 8192),
            small_batch_scan=128,
            stays_in_scan=4,
            chunk=CHUNK,
            cohort=1,
            min_batches=2,
            default_batches=max(4, devices.num_cores()),
            bytes_per_antenna=0,
        )
    # Enough senders that a kernel outlasts its launch. Two batches share a device, with room to spare.
    local = jax.local_devices()
    limit = (local[0].memory_stats() or {}).get("bytes_limit", 6 * MAX_BATCH_BYTES)
    return Budget(
        senders=4800 * 256,
        least_senders=4800,
        short_run_senders=4800 * 16,
        search_senders=4800 * 2,
        launch_bound_senders=4800 * 4,
        cells=8192,
        pilots=2**18,
        rows=2**23,
        links=2**27,
        memory_bytes=min(limit // 6, MAX_BATCH_BYTES),
        matrix_bytes=MAX_BATCH_BYTES,
        scan_blocks=(32, 1024),
        small_batch_scan=128,
        stays_in_scan=1,
        chunk=None,
        cohort=64,
        min_batches=len(local),
        default_batches=len(local),
        bytes_per_antenna=20,
    )
