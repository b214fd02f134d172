"""How many trials and blocks to run, and in buffers of what size."""

import math
from typing import NamedTuple

import jax

from jaxra.engine.retries import MAX_SCAN_LENGTH, Capacity
from jaxra.errors import InputError
from jaxra.model import traffic
from jaxra.model.scenario import Scenario

MAX_BATCH_BYTES = 2 * 2**30
# A CPU batch pools trials until they bring this many arrivals per block: enough to hide the cost of
# starting a kernel, and few enough to stay in a core's cache. Lighter batches fall into smaller classes.
_LOAD_CLASSES = (16, 64, 240, 480, 960)
_BATCH_PILOTS, _BATCH_TRIALS = 640, 64
_ACCELERATOR_FACTOR = 16


class Shape(NamedTuple):
    """The static sizes of a batch. Runs that share them share a compiled program."""

    trials: int
    """Room for this many trials. Those that are not used get no arrivals."""
    length: int
    """Blocks in one scan."""
    capacity: Capacity
    fresh: int
    """UEs that may arrive in one scan."""
    attempt_bins: int


class Plan(NamedTuple):
    num_trials: int
    trials_per_batch: int
    shape: Shape
    worst_case: Capacity
    """Room for UEs that use all their attempts. Buffers that start smaller grow to this first."""


def plan(scenario: Scenario, engine: str, num_trials: int | None, *, few: bool = False) -> Plan:
    """Split the trials into batches. The split ignores the number of cores, so results do too.

    Args:
        few: default to a small number of trials, as the first round toward a target precision.
    """
    factor = 1 if jax.default_backend() == "cpu" else _ACCELERATOR_FACTOR
    rate, few = max(traffic.peak_rate(scenario), 1e-9), few or engine == "antenna"
    room = factor * max(1, min(_BATCH_PILOTS // scenario.num_pilots, _BATCH_TRIALS))
    # The largest class pays only in a long run that nearly fills it.
    full = not few and room * rate > 0.75 * factor * _LOAD_CLASSES[-1]
    fit = max(1, min(room, int(factor * _LOAD_CLASSES[-1 if full else -2] / rate + 1e-6)))
    if num_trials is None:
        num_trials = max(16, min(2 * fit, 64) if few else min(8 * fit, 256))
        if num_trials > 2 * fit and num_trials % fit:
            num_trials += -num_trials % (2 * fit)
    num_batches = max(math.ceil(num_trials / fit), 2 if factor == 1 else 1)
    per_batch = math.ceil(num_trials / num_batches)
    load = _load_class(per_batch * rate)
    shape = worst = _shape(scenario, min(room, max(_BATCH_TRIALS, per_batch)), load)
    check_memory(scenario, engine, worst)
    if load >= _LOAD_CLASSES[-1] and rate <= 1.6 * scenario.num_pilots:
        # At such a load a protocol that resolves collisions saves a tenth of the attempts, or more.
        shape = worst._replace(capacity=Capacity.at_least(*(0.9 * size for size in worst.capacity)))
    return Plan(num_trials, per_batch, shape, worst.capacity)


def _load_class(load: float) -> float:
    for size in _LOAD_CLASSES:
        if load <= size + 1e-6:
            return size
    # Up here running costs more than compiling, so the classes are close together.
    return _LOAD_CLASSES[-1] * 2 ** (math.ceil(4 * math.log2(load / _LOAD_CLASSES[-1])) / 4)


def _shape(scenario: Scenario, trials: int, load: float) -> Shape:
    """Buffers for the worst case, in which every UE uses all its attempts. Very long stays grow them."""
    attempts = min(scenario.max_attempts, 40)
    waits = traffic.mean_stay(scenario, attempts) - attempts
    senders, waiting = load * _round_up(attempts, 10, 2), load * min(_round_up(waits, 9, 4), 144)
    length = max(4, min(MAX_SCAN_LENGTH, 2 ** int(math.log2(2**18 / load))))
    capacity = Capacity.at_least(*map(_with_margin, (senders, waiting)))
    fresh = math.ceil(_with_margin(length * load))
    return Shape(trials, length, capacity, fresh, _round_up(scenario.max_attempts, 16, 4))


def _round_up(value: float, first: int, ratio: int) -> int:
    return first if value <= first else first * ratio ** math.ceil(math.log(value / first, ratio) - 1e-9)


def _with_margin(mean: float) -> float:
    """A Poisson count exceeds this about once in 10⁹ draws."""
    return mean + 6 * math.sqrt(mean) + 8


def grow(capacity: Capacity, needed: list[int], worst_case: Capacity) -> Capacity:
    """The same capacity if it held what was needed; else the worst case, doubled until it holds that."""
    if all(need <= size for need, size in zip(needed, capacity, strict=True)):
        return capacity
    sizes = zip(needed, capacity, worst_case, strict=True)
    return Capacity(*(_round_up(max(need, size), worst, 2) for need, size, worst in sizes))


def hold_arrivals(shape: Shape, count: int) -> Shape:
    return shape._replace(fresh=_round_up(count, shape.fresh, 2))


def check_memory(scenario: Scenario, engine: str, shape: Shape) -> None:
    """Refuse a batch above the limit, which also keeps its float32 counts below 2²⁴, where they are exact."""
    pilots = shape.trials * scenario.num_pilots
    for_ues = 200 * (sum(shape.capacity) + shape.fresh)
    for_antennas = 16 * pilots * scenario.num_antennas * (engine == "antenna")
    total = for_ues + for_antennas + 48 * pilots * shape.length
    if total > MAX_BATCH_BYTES:
        cause = (
            "num_pilots × num_antennas"
            if for_antennas > for_ues
            else "num_ues × activation_probability (or max_attempts, or the wait between them)"
        )
        raise InputError(
            f"{cause} is too large: one trial needs about {total / 2**30:,.1f} GiB of memory, "
            f"and the limit is {MAX_BATCH_BYTES / 2**30:g} GiB"
        )


def default_warmup(scenario: Scenario) -> int:
    """Twenty stays of a UE that fails. A load that varies starts from an empty cell."""
    if not scenario.is_steady:
        return 0
    blocks = min(max(20 * traffic.mean_stay(scenario, scenario.max_attempts), 256), 4096)
    return MAX_SCAN_LENGTH * math.ceil(blocks / MAX_SCAN_LENGTH)


def default_num_blocks(scenario: Scenario) -> int:
    """Twice the warm-up; the whole of a load profile; or a burst and the time that it takes to clear."""
    if scenario.num_ues_per_block is not None:
        return len(scenario.num_ues_per_block)
    if scenario.burst_blocks is not None:
        return scenario.burst_blocks + min(traffic.longest_stay(scenario), 10_000)
    return 2 * default_warmup(scenario)
