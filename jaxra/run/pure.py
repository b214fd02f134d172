"""The pure layer: functions of a key and pytrees, for users to `jit` and `vmap` themselves."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxra.arrays import UserTree
from jaxra.backend import compiling, draws, forms
from jaxra.backend.indexing import flat_index, sum_by
from jaxra.docstrings import explained
from jaxra.engine import arriving, block, preparation, station
from jaxra.engine import state as engine
from jaxra.engine.checks import check_whole_trials, checked_setting, prepare
from jaxra.engine.randomness import Noise, draw_ambient
from jaxra.engine.scan import CellStates
from jaxra.engine.senders import fresh_senders, neighbour_level
from jaxra.engine.turn import Turn
from jaxra.errors import InputError
from jaxra.model.cell import Cell
from jaxra.model.channel import ues as fresh_ues
from jaxra.model.channel.ues import UEs
from jaxra.model.scenario import Scenario
from jaxra.model.traffic.arrivals import Drawn
from jaxra.parameters import check_number
from jaxra.rules.protocol import Protocol
from jaxra.run import sizing

_PER_UE = ("admitted", "repeated", "sent_again", "collided", "power", "total_estimate")


def build_cell(protocol: Protocol, scenario: Scenario | None = None, engine: str | None = None) -> Cell:
    """The scenario as a pytree, with the protocol's tables. Call it once, outside `jit`.

    Call it again after changing a parameter that the protocol's `prepare` reads.
    """
    protocol, scenario = checked_setting(protocol, scenario)
    protocol, cell = prepare(protocol, scenario, engine)
    origin = preparation.Origin.of(protocol, scenario, cell, engine)
    return dataclasses.replace(cell, tables_made_with=preparation.parameters_behind(origin))


@compiling.usual_promotion()
def draw_ues(key: Array, cell: Cell, shape: int | tuple[int, ...]) -> UEs:
    """Independent UEs of the cell, each field of the given shape."""
    shape = (shape,) if isinstance(shape, int) else tuple(shape)
    count = check_number("the number of UEs in shape", math.prod(shape), 1, 2**28, whole=True)
    ues = forms.for_each_platform(lambda: fresh_ues.draw(draws.from_key(key), cell.source, count, size=count))
    return jax.tree.map(lambda column: column.reshape(*shape, *column.shape[1:]), ues)


@compiling.usual_promotion()
def ra_block(
    key: Array,
    protocol: Protocol,
    cell: Cell,
    ues: UEs,
    *,
    pilots: ArrayLike | None = None,
    active: ArrayLike = True,
    attempt: ArrayLike = 1,
    state: UserTree = None,
    memory: UserTree = None,
    waited: ArrayLike = 0,
) -> block.Outcome:
    """One RA block, steps 1 to 4, in independent trials. Barring, the handshake and waits belong to the loop.

    Args:
        ues: the UEs that may send, [trials, UEs].
        pilots: each UE's pilot, from 0 to τp − 1; by default a random one. A value out of range makes the
            outcome's `sound` false.
        active: which of the UEs send.
        attempt: each UE's attempt number.
        state: the BS's state from the previous block's outcome; by default that of an empty cell.
        memory: what each UE remembers, with leaves [trials, UEs, ...]; by default its `initial_memory`.
        waited: the blocks since each UE arrived.

    Returns:
        An Outcome whose per-UE fields are [trials, UEs].
    """
    shape = jnp.shape(ues.gain)
    if len(shape) != 2:
        raise InputError(f"ues must have the shape [trials, UEs], got {shape}")

    if cell.simulates_neighbours:
        raise InputError(
            "ra_block cannot take neighbours=cells, whose ω̄ comes from whole runs; use init and step"
        )

    def flat(values: ArrayLike) -> Array:
        return jnp.broadcast_to(jnp.asarray(values), shape).reshape(-1)

    def play(state: UserTree) -> block.Outcome:
        seed = draws.from_key(key)
        trial = flat(jnp.arange(num_trials, dtype=jnp.int32)[:, None])
        noise = Noise.draw(seed, trial.size, cell.num_pilots)
        senders = fresh_senders(protocol, cell, jax.tree.map(flat, ues), trial, noise)
        senders = senders._replace(
            attempt=flat(attempt), active=flat(active).astype(bool), waited=flat(waited)
        )
        if memory is not None:
            senders = senders._replace(memory=_given_memory(memory, like=senders.memory, shape=shape))
        chosen, in_range = block.choose_pilots(protocol, cell, senders, noise, state)
        if pilots is not None:
            given = flat(pilots).astype(jnp.int32)
            chosen = given % cell.num_pilots
            in_range = chosen == given
        senders = senders._replace(pilot=flat_index(trial, chosen, cell.num_pilots))
        ambient = draw_ambient(seed, cell, num_trials)
        around = block.Surroundings(ambient, neighbour_level(protocol, cell, state), state)
        outcome = block.resolve(protocol, cell, senders, noise, around).outcome
        seen = outcome.observation(sum_by(trial, outcome.admitted, num_trials))
        return outcome._replace(
            **{name: getattr(outcome, name).reshape(shape) for name in _PER_UE},
            sound=(outcome.sound & in_range & tables_fit).reshape(shape),
            state=station.next_state(protocol, cell, state, seen),
        )

    num_trials = shape[0]
    tables_fit = preparation.fit(protocol, cell)
    state = station.initial_state(protocol, cell, num_trials) if state is None else state
    return forms.for_each_platform(lambda: play(state))


def _given_memory(memory: UserTree, *, like: UserTree, shape: tuple[int, ...]) -> UserTree:
    if (structure := jax.tree.structure(like)) != jax.tree.structure(memory):  # type: ignore[operator]
        raise InputError(f"memory must have the structure of the protocol's initial_memory, {structure}")
    return jax.tree.map(
        lambda given, own: jnp.broadcast_to(given, shape + own.shape[1:]).reshape(own.shape), memory, like
    )


@explained
class Trajectory(NamedTuple):
    """The counts of each block that `run_blocks` ran, [blocks, trials]."""

    admissions: Array
    """UEs that each block admitted."""
    failures: Array
    """UEs that gave up in each block."""
    backlog: Array
    """UEs still in the system after each block."""
    contenders: Array
    """UEs that chose each pilot, [blocks, trials, pilots]."""
    valid: Array
    """False if `capacity` was too small, a rule gave NaN, or the cell has another protocol's tables."""


@compiling.usual_promotion()
def run_blocks(
    key: Array, protocol: Protocol, cell: Cell, arrivals: ArrayLike, *, capacity: int
) -> Trajectory:
    """The retry loop from an empty cell, as one `lax.scan` over blocks.

    Args:
        arrivals: the number of new UEs, integers [blocks, trials].
        capacity: static room for the UEs that send in one block, in all trials together. As many again may
            wait, and on average a tenth as many may arrive in a block.
    """
    arrivals = jnp.asarray(arrivals)
    if arrivals.ndim != 2 or not arrivals.size or not jnp.issubdtype(arrivals.dtype, jnp.integer):
        raise InputError(
            f"arrivals must be integers [blocks, trials], got {arrivals.dtype}{list(arrivals.shape)}"
        )
    num_blocks, num_trials = arrivals.shape
    check_whole_trials("the columns of arrivals", num_trials, cell.cells_per_trial)
    if cell.devices is not None:
        raise InputError(
            "run_blocks takes its arrivals from you, so it cannot be persistent; use init and step"
        )
    sizes = sizing.for_given_arrivals(capacity, num_blocks=num_blocks, num_cells=num_trials)
    call = compiling.InThisTrace()
    seed = draws.from_key(key)
    empty = engine.start(
        protocol,
        cell,
        Drawn(arrivals.astype(jnp.int32)),
        columns=arriving.table_shapes(protocol, cell, arriving.OptionalColumns()),
        sizes=sizes,
        seeds=engine.seeds_from(seed, jnp.int32(0)),
        num_cells=num_trials,
        call=call,
    )

    def scan(cells: CellStates, index: Array) -> tuple[CellStates, tuple[Array, ...]]:
        blocks = engine.Blocks(
            engine.seeds_from(seed, index), number=sizes.length, in_load=cells.now, num_cells=num_trials
        )
        ran = engine.run(
            empty._replace(cells=cells), blocks, sizes=sizes, recorder=_CountRecorder(), call=call
        )
        *by_block, unsound = ran.notes
        assert ran.log.arrivals is not None
        return ran.state.cells, (ran.log.arrivals, *by_block, unsound | ~ran.fits(sizes))

    scans = lax.iota(jnp.int32, math.ceil(num_blocks / sizes.length))
    found = forms.for_each_platform(lambda: lax.scan(scan, empty.cells, scans)[1])
    served, admissions, failures, contenders, void = (
        each.reshape(-1, *each.shape[2:])[:num_blocks] for each in found
    )
    return Trajectory(
        admissions=admissions,
        failures=failures,
        backlog=jnp.cumsum(served - admissions - failures, axis=0, dtype=jnp.int32),
        contenders=contenders,
        valid=~void.any() & (arrivals >= 0).all() & preparation.fit(protocol, cell),
    )


@dataclasses.dataclass(frozen=True)
class _CountRecorder:
    """A recorder of each block's admissions, failures and contenders, and of whether a rule was unsound."""

    def start(self, num_cells: int) -> None:
        return None

    def after(self, totals: None, cell: Cell, played: Turn) -> tuple[None, tuple[Array, ...]]:
        unsound = played.history.unsound.any()
        return None, (played.seen.admitted, played.failures, played.outcome.contenders, unsound)
