"""`init` and `step`: a batch of cells, one block at a time, for a controller of your own."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxra.arrays import Number, UserTree
from jaxra.backend import compiling, devices, draws, forms, tracing
from jaxra.backend.indexing import sum_by
from jaxra.docstrings import explained
from jaxra.engine import arriving, preparation, traffic
from jaxra.engine import state as engine
from jaxra.engine.checks import check_whole_trials, checked_setting, prepare
from jaxra.engine.scan import CellStates
from jaxra.engine.senders import first_attempt_power
from jaxra.engine.turn import Turn
from jaxra.errors import InputError, warn
from jaxra.model.access.barring import Barring
from jaxra.model.access.rules import Access
from jaxra.model.cell import Cell
from jaxra.model.channel.radio import RunningScale
from jaxra.model.channel.ues import NEPER_PER_DB
from jaxra.model.receivers.decoders import Threshold
from jaxra.model.scenario import Scenario
from jaxra.model.traffic.arrivals import with_chance
from jaxra.model.traffic.devices import RandomBirths
from jaxra.parameters import check_number
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import Observation
from jaxra.run import levelling, relevance, sizing, warnings
from jaxra.run.point import neighbours_scale

_DRAWS_AT_ONCE = 4096
"""The UEs of each cell's burst whose blocks are drawn together."""
ADJUSTABLE = (
    "activation_probability", "correlation", "power_backoff_db", "min_sinr_db", "bs_power_db",
    "neighbour_power", "retry_probability", "backoff_ms", "dead_time_ms", "deadline_ms", "barring_factor",
    "barring_time_ms", "barring_load", "miss_probability", "handshake_ms", "msg3_loss", "msg4_loss",
    "msg3_round_trip_ms", "msg4_round_trip_ms", "contention_timer_ms", "residual_db",
    "detection_threshold_db",
)  # fmt: skip
"""The parameters that may change between two blocks. A UE that is waiting keeps the wait that it drew."""
_LEAST = 1e-30
"""The number that stands for 0 under a logarithm or a quotient."""
Part = TypeVar("Part")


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
    _seed: draws.Seed
    _run: engine.RunState
    _backlog: Array
    _running_scale: RunningScale | None
    """The scale of the neighbours' level, for cells that find it as they go."""
    _sizes: engine.Sizes = dataclasses.field(metadata={"static": True})
    _last_block: int | None = dataclasses.field(metadata={"static": True})
    """The length of a load that ends."""
    _origin: preparation.Origin | None = dataclasses.field(metadata={"static": True})


def moving_parts(state: State) -> dict[str, UserTree]:
    """The parts of a state that a step changes."""
    names = ("block", "valid", "_backlog", "_running_scale")
    return {name: getattr(state, name) for name in names} | {"cells": state._run.cells}


def with_moving_parts(state: State, parts: Mapping[str, UserTree]) -> State:
    own = {name: part for name, part in parts.items() if name != "cells"}
    return dataclasses.replace(state, **own, _run=state._run._replace(cells=parts["cells"]))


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
    """Make empty cells for `step`. It is pure in `key`, so it works under `jit` and `vmap`.

    Args:
        num_cells: they are independent, except that with `neighbours=cells` they form networks. The
            default is one cell, or one network.
        capacity: room for the UEs in the system, on average over the cells: at least the arrivals in a
            block times a UE's sojourn time in blocks. The default holds a whole burst, and under a steady
            load four times the backlog of UEs that all fail, or the arrivals within a deadline.
    """
    state = start(key, protocol, scenario, num_cells=num_cells, capacity=capacity, reads_energy=True)
    if not tracing.holds_tracers(protocol):
        warn(*devices.outside_any_trace(notes_on, protocol, scenario or Scenario()))
    return state


def notes_on(protocol: Protocol, scenario: Scenario) -> list[str]:
    """The warnings of `simulate` that need no result. The caller may bar, and reads the energy."""
    protocol, cell = prepare(protocol, scenario)
    barred = scenario if scenario.access.bars else scenario.replace(barring_factor=0.5)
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
    """The state of `init`.

    Unless the caller `reads_energy`, a Step's energy is void, which saves drawing gains.
    """
    protocol, scenario = checked_setting(protocol, scenario)
    one_trial = scenario.network.cells_per_trial
    num_cells = one_trial if num_cells is None else num_cells
    num_cells = int(check_number("num_cells", num_cells, 1, sizing.MOST_STEP_SLOTS, whole=True))
    check_whole_trials("num_cells", num_cells, one_trial)
    sizes = sizing.for_steps(protocol, scenario, num_cells=num_cells, capacity=capacity)
    with jax.ensure_compile_time_eval():
        protocol, cell = prepare(protocol, scenario)
    cell = dataclasses.replace(cell, access=cell.access._replace(barring=Barring.of(scenario)))

    load = scenario.traffic
    follows_mean = levelling.has_fixed_point(protocol, scenario, cell)
    if follows_mean and not load.is_steady:
        cell = cell.with_neighbours_at(_scale_of_load(protocol, scenario))

    seed = draws.from_key(key)
    call = compiling.InThisTrace()
    with compiling.usual_promotion():
        source = load.source(
            seed, num_trials=num_cells, chunk=min(scenario.num_ues, _DRAWS_AT_ONCE), call=call
        )
        with_gains = reads_energy or scenario.network.ap_count > 0 or not cell.is_blind_to_gains
        optional = arriving.OptionalColumns(rank=load.has_finite_pool)
        columns = arriving.table_shapes(protocol, cell, optional, with_gains=with_gains)

        def empty_cells() -> CellStates:
            seeds = engine.seeds_from(draws.branch(seed, 0), jnp.int32(0))
            return engine.start(
                protocol,
                cell,
                source,
                columns=columns,
                sizes=sizes,
                seeds=seeds,
                num_cells=np.int32(num_cells),
                call=call,
            ).cells

        cells = forms.for_each_platform(empty_cells) if load.num_devices else empty_cells()
        running_scale = None
        if follows_mean and load.is_steady:
            usual_power = first_attempt_power(protocol, cell, cells.stations.state)
            running_scale = RunningScale.start(usual_power, num_cells)
    return State(
        block=jnp.int32(0),
        valid=jnp.array(True),
        protocol=protocol,
        _seed=draws.sibling(seed),
        _run=engine.RunState(protocol, cell, source, cells),
        _backlog=jnp.zeros(num_cells, jnp.int32),
        _running_scale=running_scale,
        _sizes=sizes,
        _last_block=None if load.never_ends else load.rates().size,
        _origin=preparation.Origin.of(protocol, scenario, cell),
    )


def _scale_of_load(protocol: Protocol, scenario: Scenario) -> Number:
    """The scale of the neighbours' level: a mean over the whole load, which a cell cannot know midway.

    So a short run on the host finds it, and for traced parameters the compiled program asks for that run.
    """

    def on_host(protocol: Protocol) -> np.floating:
        known = jax.tree.map(np.asarray, protocol).replace()
        return dtype.type(devices.outside_any_trace(neighbours_scale, known, scenario))

    dtype = jnp.result_type(float)
    if not tracing.holds_tracers(protocol):
        return devices.outside_any_trace(neighbours_scale, protocol, scenario)
    scale = jax.ShapeDtypeStruct((), dtype)
    return jax.pure_callback(on_host, scale, jax.lax.stop_gradient(protocol), vmap_method="sequential")


@compiling.usual_promotion()
def step(
    state: State, *, barring_factor: ArrayLike | None = None, protocol: Protocol | None = None
) -> tuple[State, Step]:
    """Run one block in every cell. Check `State.valid` at the end: a pure function cannot raise.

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
    cell = state._run.cell
    valid = state.valid
    if protocol is not None and type(protocol) is not type(state.protocol):
        raise InputError(f"protocol must be a {type(state.protocol).__name__}, as in init")
    if protocol is not None and state._origin is not None:
        cell = state._origin.cell_for(protocol, cell)
    if barring_factor is not None:
        factor = jnp.asarray(barring_factor, float)
        cell = _with_factor(cell, factor, num_cells=state._sizes.cells)
        valid &= ((factor >= 0) & (factor <= 1)).all()
    protocol = protocol or state._run.protocol
    parts, happened = forms.for_each_platform(
        lambda: _one_block(state, state._run._replace(protocol=protocol, cell=cell))
    )
    after = with_moving_parts(state, parts | {"valid": valid & parts["valid"]})
    return _with_last_protocol(after, protocol), happened


def _with_last_protocol(state: State, protocol: Protocol) -> State:
    """The state with its last protocol, in the types that the state holds, for a `lax.scan` to carry."""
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


class _Noted(NamedTuple):
    """What `step` keeps of a turn, [cells] each."""

    seen: Observation
    failures: Array
    attempts: Array | None
    spent: Array | None
    unsound: Array


@dataclasses.dataclass(frozen=True)
class _StepRecorder:
    """The recorder of `step`, which keeps the counts of its one block."""

    counts_costs: bool

    def start(self, num_cells: int) -> None:
        return None

    def after(self, totals: None, cell: Cell, played: Turn) -> tuple[None, _Noted]:
        return None, _Noted(
            seen=played.seen,
            failures=played.failures,
            attempts=played.by_cell(played.history.attempts) if self.counts_costs else None,
            spent=played.by_cell(played.spent) if self.counts_costs else None,
            unsound=played.history.unsound.any(),
        )


def _one_block(state: State, run: engine.RunState) -> tuple[dict[str, UserTree], Step]:
    """The state's moving parts after one block, and what happened in it."""
    sizes = state._sizes
    scale = state._running_scale
    if scale is not None:
        run = run._replace(cell=run.cell.with_neighbours_at(scale.scale))
    blocks = engine.Blocks(
        engine.seeds_from(state._seed, state.block), number=1, in_load=state.block, num_cells=sizes.cells
    )
    recorder = _StepRecorder(counts_costs=scale is not None)
    ran = engine.run(run, blocks, sizes=sizes, recorder=recorder, call=compiling.InThisTrace())
    noted, arrivals = jax.tree.map(lambda by_block: by_block[0], (ran.notes, ran.log.arrivals))
    if scale is not None:
        usual_power = first_attempt_power(run.protocol, run.cell, run.cells.stations.state)
        scale = scale.after(attempts=noted.attempts, spent=noted.spent, first_attempt_power=usual_power)

    drops = mean_age = None
    if run.cell.devices is not None:
        arrivals, drops, mean_age = _of_devices(run.cells, ran.state.cells, num_cells=sizes.cells)
    backlog = (
        state._backlog + arrivals - noted.seen.admitted - noted.failures - (0 if drops is None else drops)
    )
    load_is_over = state._last_block is not None and state.block + 1 >= state._last_block
    happened = Step(
        energy=noted.seen.energy,
        idle=noted.seen.idle,
        collided=noted.seen.collided,
        admissions=noted.seen.admitted,
        arrivals=arrivals,
        failures=noted.failures,
        backlog=backlog,
        done=load_is_over & (backlog == 0),
        drops=drops,
        mean_age=mean_age,
    )
    parts = {
        "block": state.block + 1,
        "valid": ran.fits(sizes) & ~noted.unsound,
        "_backlog": backlog,
        "_running_scale": scale,
        "cells": ran.state.cells,
    }
    return parts, happened


def _of_devices(before: CellStates, after: CellStates, *, num_cells: int) -> tuple[Array, Array, Array]:
    """The packets that each cell's devices made and dropped in a block, and their mean age after it."""
    old, new = before.table.device, after.table.device
    assert old is not None and new is not None
    in_use = jnp.arange(after.table.size) < after.used
    ages = jnp.where(in_use, new.age_before(after.now), 0).astype(float)
    made, dropped, age, count = (
        sum_by(after.table.bs, values, num_cells)
        for values in (new.made - old.made, new.dropped - old.dropped, ages, in_use)
    )
    return made, dropped, age / jnp.maximum(count, 1)


def with_births_redrawn(state: State) -> State:
    """The state after a change of the devices' chance of a packet, whose next births had the old one."""
    _, cell, _, cells = state._run
    if cell.devices is None or cells.table.device is None:
        return state
    seed = engine.seeds_from(state._seed, state.block).arrivals
    device = cell.devices.with_next_birth_redrawn(seed, cells.table.device, now=cells.now)
    in_use = jnp.arange(cells.table.size) < cells.used
    due = jnp.where(in_use, traffic.next_visit(cell, device, earliest=cells.now), cells.table.due)
    cells = cells._replace(table=cells.table._replace(device=device, due=due))
    return dataclasses.replace(state, _run=state._run._replace(cells=cells))


def adjusted(state: State, scenario: Scenario, values: Mapping[str, Array]) -> State:
    """The state with these values. It must come from a scenario in which each of them acts."""
    cell = _radio_with(state._run.cell, values)
    cell = dataclasses.replace(cell, access=_access_with(cell.access, scenario, values))
    if (chance := values.get("activation_probability")) is None:
        return dataclasses.replace(state, _run=state._run._replace(cell=cell))
    cell = _with(cell, devices=cell.devices and _with(cell.devices, births=RandomBirths(chance)))
    run = state._run._replace(cell=cell, source=with_chance(state._run.source, chance))
    return with_births_redrawn(dataclasses.replace(state, _run=run))


def _with(part: Part, **changes: object) -> Part:
    """A tuple or a dataclass, with those changes that are not None."""
    changes = {name: value for name, value in changes.items() if value is not None}
    if not changes:
        return part
    return part._replace(**changes) if hasattr(part, "_replace") else dataclasses.replace(part, **changes)  # type: ignore[type-var]


def _radio_with(cell: Cell, values: Mapping[str, Array]) -> Cell:
    def from_db(name: str) -> Array | None:
        return jnp.exp(values[name] * NEPER_PER_DB) if name in values else None

    min_sinr = from_db("min_sinr_db")
    backoff_db = values.get("power_backoff_db")
    return _with(
        cell,
        correlation=values.get("correlation"),
        log_backoff=None if backoff_db is None else jnp.maximum(backoff_db * NEPER_PER_DB, _LEAST),
        bs_power=from_db("bs_power_db"),
        receiver=_with(
            cell.receiver,
            decoder=None if min_sinr is None else Threshold(min_sinr),
            residual=from_db("residual_db"),
            threshold=from_db("detection_threshold_db"),
        ),
        neighbours=_with(cell.neighbours, scale=values.get("neighbour_power")),
    )


def _access_with(access: Access, scenario: Scenario, values: Mapping[str, Array]) -> Access:
    def in_blocks(name: str) -> Array | None:
        return values[name] / scenario.block_ms if name in values else None

    def log_of(name: str) -> Array | None:
        return jnp.log(jnp.maximum(values[name], _LEAST)) if name in values else None

    backoff = access.backoff
    if "retry_probability" in values:
        backoff = backoff._replace(log_wait_chance=jnp.log1p(-values["retry_probability"]))
    if (dead := in_blocks("dead_time_ms")) is not None:
        backoff = backoff._replace(dead_blocks=jnp.maximum(jnp.ceil(dead - 1e-6) - 1, 0).astype(jnp.int32))
    if backoff.timed is not None:
        times_ms = [values.get(name, getattr(scenario, name)) for name in ("dead_time_ms", "backoff_ms")]
        backoff = backoff._replace(timed=jnp.array(times_ms, float) / scenario.block_ms)

    deadline = access.deadline
    if (blocks := in_blocks("deadline_ms")) is not None:
        deadline = _with(deadline, blocks=(blocks + 1e-6).astype(jnp.int32), ms=values["deadline_ms"])
    barring = _with(
        access.barring,
        factor=values.get("barring_factor"),
        time_blocks=in_blocks("barring_time_ms"),
        target_senders=values["barring_load"] * scenario.num_pilots if "barring_load" in values else None,
    )
    messages = access.handshake.messages
    if messages is not None:
        messages = _with(
            messages,
            msg3=_with(
                messages.msg3, log_loss=log_of("msg3_loss"), round_trip_ms=values.get("msg3_round_trip_ms")
            ),
            msg4=_with(
                messages.msg4, log_loss=log_of("msg4_loss"), round_trip_ms=values.get("msg4_round_trip_ms")
            ),
            timer_ms=values.get("contention_timer_ms"),
        )
    handshake = _with(
        access.handshake,
        log_miss=log_of("miss_probability"),
        duration_ms=values.get("handshake_ms"),
        messages=messages,
    )
    return access._replace(backoff=backoff, deadline=deadline, barring=barring, handshake=handshake)
