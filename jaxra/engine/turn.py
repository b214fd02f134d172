"""What happens in one block to the UEs that are due: barring, the RA block, the handshake and backoff.

Each stage that a run does not use is left out when the block is traced.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxra.arrays import (
    Flag,
    PerSenderOrShared,
    PerTrialOrShared,
    SenderFlags,
    SenderFloats,
    SenderInts,
    TrialInts,
    UserTree,
)
from jaxra.backend.indexing import flat_index, sum_by
from jaxra.engine import block
from jaxra.engine.block import Outcome, Surroundings
from jaxra.engine.connecting import connect
from jaxra.engine.randomness import Ambient, Label, Noise
from jaxra.engine.senders import Senders
from jaxra.engine.station import StationMemory, for_each
from jaxra.engine.table import Fate, History
from jaxra.model.access.backoff import MAX_WAIT_BLOCKS
from jaxra.model.access.barring import WouldBeSenders
from jaxra.model.cell import Cell
from jaxra.parameters import unclaimed
from jaxra.rules.protocol import Protocol, overrides
from jaxra.rules.views import UE, Attempt, Observation, Setback, updated


class Drops(NamedTuple):
    """The packets that each visited device's queue has lost since its last visit."""

    number: SenderInts
    waited: SenderInts
    """The blocks since the birth of the first packet that was dropped."""
    attempts: SenderInts
    """The attempts that the first dropped packet had made."""


class Turn(NamedTuple):
    """What one block adds to each due UE's row."""

    senders: Senders
    """The due UEs, with their pilots, and active if they sent."""
    history: History
    wait: SenderInts
    """The blocks until each UE is due again, unless it has finished."""
    handshake_ms: SenderFloats | None
    memory: UserTree
    outcome: Outcome
    spent: SenderFloats
    """Each UE's transmit power ρ, summed over its copies."""
    copies: SenderInts
    seen: Observation
    station: StationMemory
    reports: dict[str, Array]
    """What each BS reports of its state as the block began, [cells]."""
    held: SenderFlags
    """Whether barring or the protocol kept the UE from sending."""
    barred: PerSenderOrShared
    """Whether barring kept the UE from sending."""
    sinr: Callable[[], Array]
    """A function for each UE's SINR in step 3, which is traced only if it is called."""
    has_sinr: bool
    view: Callable[[], UE]
    """A function for what each UE knew as the block began."""
    drops: Drops | None = None
    scores: Array | None = None
    """What each UE scores if its packet ends now, [senders, scores]."""
    packet_costs: Array | None = None

    @property
    def failures(self) -> TrialInts:
        return self.by_cell(self.history.fate == Fate.FAILED.value)

    def by_cell(self, values: Array) -> Array:
        return sum_by(self.senders.trial, values, self.seen.admitted.size)


class _Wait(NamedTuple):
    blocks: PerSenderOrShared
    sound: PerSenderOrShared = True
    """False where a protocol's rule gave no wait that could be used."""
    by_barring: PerSenderOrShared = False


def play(
    protocol: Protocol,
    cell: Cell,
    due: Senders,
    *,
    noise: Noise,
    ambient: Ambient,
    neighbour_level: PerTrialOrShared,
    station: StationMemory,
    jammed: Flag,
) -> Turn:
    """One block for the due UEs: barring, the four steps, the handshake, and the backoff of those that fail.

    Args:
        due: the UEs whose wait ends now. They have no pilot yet.
        jammed: true while the BS admits nobody, which is how a run starts from overload.
    """
    num_trials = ambient.uplink.size
    due = due.with_natural_sets(protocol, cell, station.state, noise.luck)
    deadline = cell.access.deadline
    waited = jnp.asarray(due.waited)
    late = due.active & (False if deadline is None else deadline.has_passed(waited))
    in_time = due._replace(active=due.active & ~late)
    hold, barring_reports = _hold(protocol, cell, in_time, noise, station, num_trials)
    pilot, sound_pilot = block.choose_pilots(protocol, cell, due, noise, station.state)
    sends = in_time.active & (hold.blocks == 0)
    senders = due._replace(pilot=flat_index(due.trial, pilot, cell.num_pilots), active=sends)

    around = Surroundings(ambient, neighbour_level, station.state, station.mean_interference)
    outcome, response, copies, counted, sinr, has_sinr = block.resolve(protocol, cell, senders, noise, around)
    decoded = outcome.admitted & ~jnp.asarray(jammed)
    admitted, handshake_ms = connect(protocol, cell, senders, decoded, noise, num_trials)
    if deadline is not None and handshake_ms is not None:
        late |= admitted & deadline.passes_during(handshake_ms, waited)
        admitted &= ~late

    setback = Setback(
        power=outcome.power,
        total=outcome.total_estimate,
        repeated=outcome.sent_again,
        collided=outcome.collided,
    )
    backoff = _backoff(protocol, cell, senders, setback, noise, station.state)
    gives_up = late | (sends & (jnp.asarray(due.attempt) >= _max_attempts(protocol, cell, due)))
    fate = jnp.where(admitted, Fate.ADMITTED_ALONE.value + outcome.collided, Fate.FAILED.value * gives_up)
    retries = sends & (fate == Fate.WAITING.value)
    soundness = {
        Fate.BAD_WAIT: hold.sound & (backoff.sound | ~retries),
        Fate.BAD_PILOT: sound_pilot | ~sends,
        Fate.BAD_REPEAT: outcome.sound,
        Fate.BAD_POWER: outcome.power >= 0,
    }
    for fault, sound in soundness.items():
        fate = jnp.where(sound | ~due.active, fate, fault.value)

    seen = outcome.observation(sum_by(due.trial, admitted, num_trials))
    if cell.reuse is not None:
        foreign = cell.reuse.unused(num_cells=num_trials, num_pilots=cell.num_pilots)
        seen = dataclasses.replace(seen, idle=seen.idle - foreign)
    attempt = Attempt(
        **vars(setback),
        pilot=pilot,
        admitted=admitted,
        luck=noise.luck,
        pilot_luck=noise.uniform(Label.PILOT) if overrides(protocol, "choose_pilot") else 0.5,
        wait_blocks=jnp.where(retries, backoff.blocks, 0),
    )
    reports = (
        barring_reports
        | counted
        | for_each(cell.responder.reports(), num_trials)
        | cell.gauges.reports(response.downlink_power, outcome.contenders)
    )
    of_protocol = jax.vmap(protocol.report, axis_size=num_trials)(station.state)
    return Turn(
        senders=senders,
        history=History(attempts=sends, collisions=outcome.collided, fate=fate),
        wait=jnp.where(sends, backoff.blocks, hold.blocks),
        handshake_ms=handshake_ms,
        memory=_remembered(protocol, cell, senders, attempt, noise, station.state),
        outcome=outcome,
        spent=outcome.power * copies if cell.may_send_copies else outcome.power,
        copies=copies,
        held=in_time.active & ~sends,
        barred=hold.by_barring,
        sinr=sinr,
        has_sinr=has_sinr,
        view=lambda: senders.view(cell, station.state, noise.luck),
        seen=seen,
        station=station.after(
            seen, protocol, cell, interference=counted.get(block.INTERFERENCE), block=due.block
        ),
        reports=reports | {unclaimed(name, reports): values for name, values in of_protocol.items()},
    )


def _max_attempts(protocol: Protocol, cell: Cell, due: Senders) -> ArrayLike:
    """The attempts after which each UE gives up. The other side of a mix may have its own."""
    if protocol._other_attempts is None or due.side is None:
        return cell.access.max_attempts
    return jnp.where(due.side > 0, protocol._other_attempts, cell.access.max_attempts)


def _hold(
    protocol: Protocol, cell: Cell, due: Senders, noise: Noise, station: StationMemory, num_trials: int
) -> tuple[_Wait, dict[str, Array]]:
    """How long the protocol or barring holds each UE back, and barring's reports."""
    hold = _Wait(0)
    if overrides(protocol, "hold_back"):
        luck, second_luck = noise.two_uniforms(Label.HOLD)
        hold = _checked_wait(protocol.hold_back(due.view(cell, station.state, luck, second_luck)), least=0)
    if (barring := cell.access.barring) is None:
        return hold, {}
    candidates = WouldBeSenders(
        trial=due.trial,
        wants_to_send=due.active & (hold.blocks == 0),
        attempt=jnp.asarray(due.attempt),
        access_class=due.access_class,
        is_heard=cell.is_heard(due.ues),
        has_passed=due.has_passed,
    )
    luck, wait_luck = noise.two_uniforms(Label.BARRING)
    barred, factor = barring.bar(candidates, station.belief, luck=luck, num_trials=num_trials)
    blocks = jnp.where(barred, barring.wait_blocks(wait_luck), hold.blocks)
    return hold._replace(blocks=blocks, by_barring=barred), barring.reports(factor)


def _backoff(
    protocol: Protocol, cell: Cell, senders: Senders, setback: Setback, noise: Noise, state: UserTree
) -> _Wait:
    """The blocks until each UE's next attempt, the dead time included."""
    if not overrides(protocol, "choose_wait"):
        return _Wait(cell.access.backoff.wait_blocks(noise.wait))
    chosen = protocol.choose_wait(senders.view(cell, state, noise.uniform(Label.WAIT)), setback)
    wait = _checked_wait(chosen, least=1)
    return wait._replace(blocks=jnp.add(cell.access.backoff.dead_blocks, wait.blocks))


def _remembered(
    protocol: Protocol, cell: Cell, senders: Senders, attempt: Attempt, noise: Noise, state: UserTree
) -> UserTree:
    luck, second_luck = noise.two_uniforms(Label.MEMORY)
    if overrides(protocol, "remember"):
        new = protocol.remember(senders.view(cell, state, luck), attempt)
        senders = senders._replace(memory=updated(senders.memory, new, senders.active & ~attempt.admitted))
    if overrides(protocol, "after_attempt"):
        new = protocol.after_attempt(senders.view(cell, state, second_luck), attempt)
        senders = senders._replace(memory=updated(senders.memory, new, senders.active))
    return senders.memory


def _checked_wait(blocks: ArrayLike, *, least: int) -> _Wait:
    blocks = jnp.ceil(jnp.asarray(blocks, float))
    sound = (blocks >= least) & (blocks <= MAX_WAIT_BLOCKS)
    return _Wait(jnp.where(sound, blocks, least).astype(jnp.int32), sound)
