"""`init` and `step`: a batch of cells, one block at a time, for a controller of your own."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxra.access.barring import Barring
from jaxra.access.rules import Shortcut
from jaxra.arrays import UserTree
from jaxra.backend import compiling, devices, draws, forms, tracing
from jaxra.backend.indexing import WORD, sum_by
from jaxra.backend.packing import both_once
from jaxra.cell import Cell
from jaxra.channel import ues
from jaxra.channel.neighbours import RunningScale
from jaxra.docstrings import explained
from jaxra.engine import arriving, loop, preparation
from jaxra.engine.checks import check_arguments, check_whole_trials, prepare
from jaxra.engine.senders import first_attempt_power
from jaxra.engine.turn import Turn
from jaxra.errors import InputError, warn
from jaxra.parameters import check_number
from jaxra.rules.protocol import Protocol, overrides
from jaxra.run import levelling, relevance, simulation, warnings
from jaxra.run.demand import Demand
from jaxra.run.sizing import whole_words, with_margin
from jaxra.scenario import Scenario
from jaxra.traffic import arrivals, sources

_MOST_SLOTS = 2**22
_DRAWS_AT_ONCE = 4096
"""Of each cell's load, where that is drawn beforehand."""
_ROWS_PER_CAPACITY = 2
"""`capacity` UEs may be due at once, and as many again may wait."""
_WELL_BARRED = 2
"""Senders on each pilot. A controller that is any good lets no more through."""


class _Sizes(NamedTuple):
    rows: int
    options: loop.Options
    arrivals: int = 0
    binomial_width: int = 0
    finite_pool: bool = False
    last_block: int | None = None
    """Of a load that ends."""

    @classmethod
    def of(cls, protocol: Protocol, scenario: Scenario, num_cells: int, capacity: int | None) -> "_Sizes":
        demand = Demand.of(scenario)
        traffic = scenario.traffic
        if traffic.num_devices:
            if capacity is not None:
                raise InputError(
                    "capacity cannot be set for persistent devices, each of which has its own row"
                )
            rows = whole_words(
                check_number("num_cells × num_ues", num_cells * traffic.num_devices, 1, _MOST_SLOTS)
            )
            narrow = whole_words(with_margin(num_cells * (demand.senders + traffic.typical_rate())))
            return cls(rows, loop.Options(widths=(narrow, rows) if 2 * narrow <= rows else (rows,)))
        if capacity is None:
            until_deadline = demand.peak_rate * ((scenario.deadline_ms or 0) / scenario.block_ms + 2)
            capacity = math.ceil(
                min(max(4 * demand.backlog, 1.2 * until_deadline) + WORD, demand.total_arrivals)
            )
        slots = num_cells * check_number("capacity", capacity, 1, _MOST_SLOTS // num_cells, whole=True)
        rows = _ROWS_PER_CAPACITY * whole_words(slots)
        if traffic.ues_to_clear:
            rows = min(rows, whole_words(num_cells * demand.total_arrivals))

        # The caller may change the factor in any block, so no wait can be drawn ahead.
        has_common_draw = (
            bool(Barring.of(scenario).bars_retries)
            and scenario.barring != "ideal"
            and scenario.barring_time_ms is None
            and not overrides(protocol, "hold_back")
        )
        senders = [demand.senders]
        if has_common_draw and _WELL_BARRED * scenario.num_pilots < demand.senders:
            senders.insert(0, _WELL_BARRED * scenario.num_pilots)
        widths = [whole_words(with_margin(num_cells * each)) for each in senders]
        new = num_cells * demand.peak_rate
        return cls(
            rows=rows,
            options=loop.Options(
                widths=(*(width for width in widths if 2 * width <= rows), rows),
                shortcut=Shortcut.COMMON_DRAW if has_common_draw else Shortcut.NONE,
            ),
            arrivals=whole_words(new + 7 * math.sqrt(new) + 12),  # it cannot grow, so 7 deviations
            binomial_width=draws.binomial_width(demand.peak_rate),
            finite_pool=traffic.has_finite_pool,
            last_block=None if traffic.never_ends else demand.load_blocks,
        )


class _Moving(NamedTuple):
    cells: loop.Cells
    waiting: Array
    running_scale: RunningScale | None
    """For cells that find their neighbours' level as they go."""


@explained
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A batch of cells between two blocks. It is a pytree, and only these three fields are public."""

    block: Array
    """The number of the next block, from 0."""
    valid: Array
    """False for good once `capacity` was too small, or a rule or a factor was unsound."""
    protocol: Protocol
    """The protocol of the last step."""
    _first_protocol: Protocol
    _seed: draws.Seed
    _cell: Cell
    _moving: _Moving
    _source: sources.ArrivalSource
    _sizes: _Sizes = dataclasses.field(metadata={"static": True})
    _origin: preparation.Origin | None = dataclasses.field(metadata={"static": True})


def moving_parts(state: State) -> dict[str, UserTree]:
    """The fields that a step changes."""
    return {"block": state.block, "valid": state.valid, "_moving": state._moving}


@explained
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Step:
    """What happened in one block, [cells] each. A real BS knows the first four."""

    energy: Array
    """‖y‖² / M, [cells, pilots]."""
    idle: Array
    """Pilots that nobody chose."""
    collided: Array
    """Pilots that several UEs chose."""
    admissions: Array
    """UEs that were admitted."""
    arrivals: Array
    """New UEs."""
    failures: Array
    """UEs that gave up."""
    backlog: Array
    """UEs still in the system after the block."""
    done: Array
    """Whether a burst, a profile or a trace is over, and its last UE has finished."""
    drops: Array | None = None
    """With `persistent`, the packets that full queues lost. The other counts are then of packets too."""
    mean_age: Array | None = None
    """With `persistent`, the devices' mean age after the block, in blocks."""


def init(
    key: Array,
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    num_cells: int | None = None,
    capacity: int | None = None,
) -> State:
    """Empty cells. It is pure in `key`, so it works under `jit` and `vmap`.

    Args:
        num_cells: they are independent, except that with `neighbours=cells` each seven form a network. The
            default is one cell, or one network.
        capacity: room for the UEs in the system, on average over the cells. The default holds a whole
            burst, and under a steady load the UEs of a deadline, or of four stays.
    """
    state = start(key, protocol, scenario, num_cells=num_cells, capacity=capacity, reads_energy=True)
    if not tracing.holds_tracers(protocol):
        for note in devices.outside_any_trace(notes_on, protocol, scenario or Scenario()):
            warn(note)
    return state


def notes_on(protocol: Protocol, scenario: Scenario) -> list[str]:
    """Those of `simulate`'s warnings that need no result. The caller may bar, and reads the energy."""
    protocol, cell = prepare(protocol, scenario)
    barred = scenario if scenario.bars else scenario.replace(barring_factor=0.5)
    assessed = relevance.assess(protocol, barred, cell, reads_energy=True)
    idle = {name: reason for name, reason in assessed.idle.items() if name in scenario.given()}
    notes = relevance.messages([dataclasses.replace(assessed, idle=idle)])
    return notes + [f"{protocol.name}: {note}" for note in warnings.of_network(protocol, scenario, cell)]


def start(
    key: Array,
    protocol: Protocol,
    scenario: Scenario | None,
    *,
    num_cells: int | None,
    capacity: int | None,
    reads_energy: bool,
) -> State:
    """`init`. Unless the caller `reads_energy`, that of a Step is void, and UEs may need no gains."""
    scenario = check_arguments(protocol, scenario)
    one_trial = scenario.network.cells_per_trial
    num_cells = one_trial if num_cells is None else num_cells
    num_cells = int(check_number("num_cells", num_cells, 1, _MOST_SLOTS, whole=True))
    check_whole_trials("num_cells", num_cells, one_trial)
    sizes = _Sizes.of(protocol, scenario, num_cells, capacity)
    with jax.ensure_compile_time_eval():
        protocol, cell = prepare(protocol, scenario)
    cell = dataclasses.replace(cell, access=cell.access._replace(barring=Barring.of(scenario)))

    if cell.devices is not None:
        cell = dataclasses.replace(cell, devices=dataclasses.replace(cell.devices, looks_at_each_birth=True))
    follows_mean = levelling.has_fixed_point(protocol, scenario, cell)
    knows_level = follows_mean and not scenario.traffic.is_steady and not tracing.holds_tracers(protocol)
    if knows_level:  # it is a mean over the whole load, which a cell cannot know in the middle of that
        scale = devices.outside_any_trace(simulation.neighbours_scale, protocol, scenario)
        cell = dataclasses.replace(cell, neighbours=cell.neighbours.scaled(scale))

    seed = draws.from_key(key)
    with compiling.usual_promotion():
        page = min(scenario.num_ues, _DRAWS_AT_ONCE)
        source = scenario.traffic.source(seed, num_trials=num_cells, page=page, call=_in_this_trace)
        with_gains = reads_energy or scenario.ap_count > 0 or not cell.is_blind_to_gains
        cells = arriving.empty_cells(
            protocol, cell, num_cells=num_cells, rows=sizes.rows, with_gains=with_gains
        )
        if count := scenario.traffic.num_devices:
            cells = forms.for_each_platform(
                lambda: _with_devices(seed, protocol, cell, cells, jnp.full((1, num_cells), count))
            )
        running_scale = None
        if follows_mean and not knows_level:
            running_scale = RunningScale.start(
                first_attempt_power(protocol, cell, cells.stations.state), num_cells
            )
        moving = _Moving(cells, waiting=jnp.zeros(num_cells, jnp.int32), running_scale=running_scale)
    return State(
        block=jnp.int32(0),
        valid=jnp.array(True),
        protocol=protocol,
        _first_protocol=protocol,
        _seed=draws.sibling(seed),
        _cell=cell,
        _moving=moving,
        _source=source,
        _sizes=sizes,
        _origin=preparation.Origin.of(protocol, scenario, cell),
    )


def _with_devices(
    seed: draws.Seed, protocol: Protocol, cell: Cell, cells: loop.Cells, counts: Array
) -> loop.Cells:
    new = arrivals.listed(counts, cells.table.size)
    gains = (
        None
        if cells.table.ues is None
        else ues.draw(draws.branch(seed, 0), cell.source, new.total, size=cells.table.size)
    )
    return arriving.arrive(draws.branch(seed, 1), protocol, cell, cells, arrivals=new, ues=gains)


def _in_this_trace(function: Callable[..., Array], *arguments: object, **static: object) -> Array:
    return function(*jax.tree.map(jnp.asarray, arguments), **static)


@compiling.usual_promotion()
def step(
    state: State, *, barring_factor: ArrayLike | None = None, protocol: Protocol | None = None
) -> tuple[State, Step]:
    """One block in every cell. Check `State.valid` at the end: a pure function cannot raise.

    Args:
        barring_factor: in this block, in place of the scenario's; a scalar, or [cells].
        protocol: in this block, in place of that of `init`; the same class with other float parameters. For
            parameters that differ between cells, `vmap` over states of one cell each.

    Examples:
        >>> state = jaxra.init(jax.random.key(0), jaxra.SUCRe(), num_cells=4)
        >>> state, seen = jaxra.step(state, barring_factor=0.0)
        >>> seen.admissions.tolist()
        [0, 0, 0, 0]
    """
    cell = state._cell
    valid = state.valid
    if protocol is not None and type(protocol) is not type(state.protocol):
        raise InputError(f"protocol must be a {type(state.protocol).__name__}, as in init")
    if protocol is not None and state._origin is not None:
        cell = state._origin.cell_for(protocol, cell)
    if barring_factor is not None:
        factor = jnp.asarray(barring_factor, float)
        cell = _with_factor(cell, factor, num_cells=state._moving.waiting.size)
        valid &= ((factor >= 0) & (factor <= 1)).all()
    moving, happened, sound = forms.for_each_platform(
        lambda: _one_block(state, protocol or state._first_protocol, cell)
    )
    after = dataclasses.replace(state, block=state.block + 1, valid=valid & sound, _moving=moving)
    return _with_last_protocol(after, protocol or state._first_protocol), happened


def _with_last_protocol(state: State, protocol: Protocol) -> State:
    """In the types that the state holds, so that a `lax.scan` can carry it."""
    if str(jax.tree.structure(state.protocol)) == str(jax.tree.structure(protocol)):
        protocol = jax.tree.map(
            lambda new, old: jnp.asarray(new, jnp.result_type(old)), protocol, state.protocol
        )
    return dataclasses.replace(state, protocol=protocol)


def _with_factor(cell: Cell, factor: Array, *, num_cells: int) -> Cell:
    barring = cell.access.barring
    assert barring is not None
    if barring.controller != "static" or factor.shape not in ((), (num_cells,)):
        raise InputError(f"barring_factor must be one number or {num_cells}, and needs barring=static")
    access = cell.access._replace(barring=dataclasses.replace(barring, factor=factor))
    return dataclasses.replace(cell, access=access)


def _one_block(state: State, protocol: Protocol, cell: Cell) -> tuple[_Moving, Step, Array]:
    """The cells after it, what happened, and whether that is valid."""
    sizes = state._sizes
    cells, waiting, scale = state._moving
    # Its users branch a seed, so each block's three are scrambled, and not neighbours.
    words = jnp.stack(both_once(*draws.words(state._seed, state.block, 3)), axis=1)
    arrivals_seed, ues_seed, block_seed = (draws.Seed(*each) for each in words)
    arrived = jnp.zeros_like(waiting)
    if cell.devices is None:
        new = _arrivals(arrivals_seed, state)
        fresh = (
            None
            if cells.table.ues is None
            else ues.draw(ues_seed, cell.source, new.total, size=sizes.arrivals)
        )
        cells = arriving.arrive(block_seed, protocol, cell, cells, arrivals=new, ues=fresh)
        arrived = new.counts[0]
    fits = (cells.used <= sizes.rows) & (arrived.sum() <= sizes.arrivals)
    if scale is not None:
        cell = dataclasses.replace(cell, neighbours=cell.neighbours.scaled(scale.scale))

    def record(_: None, played: Turn) -> tuple[None, tuple[UserTree, ...]]:
        costs = (
            None if scale is None else (played.by_cell(played.history.attempts), played.by_cell(played.spent))
        )
        return None, (
            played.seen,
            played.failures,
            costs,
            jax.tree.map(played.by_cell, played.births),
            played.history.unsound.any(),
        )

    blocks = loop.Blocks(arrived[None], number=1)
    ran = loop.advance(
        block_seed, protocol, cell, cells, blocks, options=sizes.options, record=record, totals=None
    )
    seen, failures, costs, births, unsound = jax.tree.map(lambda by_block: by_block[0], ran.notes)
    if scale is not None:
        usual_power = first_attempt_power(protocol, cell, cells.stations.state)
        scale = scale.after(attempts=costs[0], spent=costs[1], first_attempt_power=usual_power)
    drops = mean_age = None
    if (device := ran.cells.table.device) is not None:
        arrived, drops = births
        in_use = jnp.arange(sizes.rows) < cells.used
        ages = jnp.where(in_use, ran.cells.now - device.freshest, 0).astype(float)
        mean_age = sum_by(cells.table.bs, ages, waiting.size) * waiting.size / cells.used
    backlog = waiting + arrived - seen.admitted - failures - (0 if drops is None else drops)
    load_is_over = sizes.last_block is not None and state.block + 1 >= sizes.last_block
    happened = Step(
        energy=seen.energy,
        idle=seen.idle,
        collided=seen.collided,
        admissions=seen.admitted,
        arrivals=arrived,
        failures=failures,
        backlog=backlog,
        done=load_is_over & (backlog == 0),
        drops=drops,
        mean_age=mean_age,
    )
    return _Moving(ran.cells, waiting=backlog, running_scale=scale), happened, fits & ~unsound


def _arrivals(seed: draws.Seed, state: State) -> arrivals.Arrivals:
    sizes = state._sizes
    waiting = state._moving.waiting
    load = state._source.window(state.block, 1)
    luck = draws.to_fine_uniform(draws.words(seed, 0, waiting.size)[0])
    if sizes.finite_pool and isinstance(load, arrivals.Pool):
        counts = load.counts_without(waiting, now=jnp.int32(0), luck=luck, width=sizes.binomial_width)
    else:
        counts = load.counts(luck[None], sizes.binomial_width)
    return arrivals.listed(jnp.broadcast_to(counts, (1, waiting.size)).astype(jnp.int32), sizes.arrivals)
