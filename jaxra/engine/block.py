"""One RA block, steps 1 to 4, as pure functions of its random numbers."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxra.arrays import (
    PerSenderOrShared,
    PerTrialOrShared,
    SenderFloats,
    SenderInts,
    TrialFloats,
    TrialInts,
    TrialPilotFloats,
    UserTree,
)
from jaxra.backend.indexing import count_both, hand_out
from jaxra.docstrings import explained
from jaxra.engine.randomness import Ambient, Label, Noise
from jaxra.engine.senders import Senders
from jaxra.model.cell import Cell
from jaxra.model.channel import sites
from jaxra.model.channel.link import Response, Sending
from jaxra.model.receivers.base import Air
from jaxra.model.receivers.collision import CollisionReceiver
from jaxra.model.receivers.grant_free import GrantFreeReceiver
from jaxra.rules.protocol import Protocol, overrides
from jaxra.rules.views import UE, Contest, Heard, Observation

INTERFERENCE = "_interference"
"""Where neighbouring cells are simulated, the name of the report of step 1's ω, with every copy."""
_FLOAT32_STEPS = 2**-22
"""Two of float32's steps, relative to a number."""


class Surroundings(NamedTuple):
    """All that a block depends on, besides its senders and their own luck."""

    ambient: Ambient
    neighbour_level: PerTrialOrShared
    state: UserTree = None
    """The protocol's state at each BS."""
    mean_interference: TrialFloats | None = None
    """Each BS's running mean of ω, where the neighbouring cells are simulated."""


class Listening(NamedTuple):
    """What the UEs and the BSs know at the end of step 2."""

    power: SenderFloats
    """Each sender's transmit power ρ, and 0 in an empty slot."""
    sent: Sending
    response: Response
    repeat_chance: Array
    """Each sender's chance of repeating its pilot, or its decision, [senders]."""
    decodable: PerSenderOrShared
    """Whether step 3 would decode each sender if it were alone; a chance when smoothed."""
    energy: TrialPilotFloats
    """The energy ‖y‖² / M on each pilot."""
    mean_uplink: TrialFloats
    """The mean uplink interference ω̄ that the UEs are told."""


@explained
class Outcome(NamedTuple):
    """What happened in one RA block."""

    admitted: Array
    """Per UE: it was admitted."""
    repeated: Array
    """Per UE: it repeated its own pilot."""
    sent_again: Array
    """Per UE: it sent any pilot in step 3."""
    collided: Array
    """Per UE: another UE chose its pilot in step 1."""
    power: Array
    """Per UE: its transmit power ρ, as a share of full power."""
    total_estimate: Array
    """Per UE: its estimate α̂ of the strength on its pilot."""
    contenders: Array
    """[cells, pilots]: the UEs that chose the pilot."""
    repeaters: Array
    """[cells, pilots]: the UEs that repeated the pilot."""
    energy: Array
    """[cells, pilots]: ‖y‖² / M."""
    downlink_bits: Array | None
    """[cells]: the bits that each BS broadcast, if the protocol spends any."""
    state: UserTree
    """The BS's next state, [cells]."""
    sound: Array
    """Per UE: false if a rule of the protocol gave NaN or a negative power."""

    def observation(self, admitted: TrialInts) -> Observation:
        """What each BS saw, given the number of UEs that it admitted in the end."""
        return Observation(
            energy=self.energy,
            idle=(self.contenders == 0).sum(axis=1, dtype=jnp.int32),
            collided=(self.contenders > 1).sum(axis=1, dtype=jnp.int32),
            admitted=admitted,
        )


class Resolved(NamedTuple):
    """The Outcome that users get, and what else the retry loop needs."""

    outcome: Outcome
    response: Response
    copies: SenderInts
    """The pilots that each sender's attempt took: one, unless the protocol sends copies."""
    reports: dict[str, Array]
    """What the receiver counted, [cells] each."""
    sinr: Callable[[], Array]
    """A function for each UE's SINR in step 3, before any cancellation, [senders]."""
    has_sinr: bool


def sinr_obstacle(protocol: Protocol, cell: Cell, *, names_pilots: bool) -> str | None:
    """Why the UEs have no SINR in step 3, if they have none."""
    if isinstance(cell.receiver, GrantFreeReceiver) and cell.receiver.decoder is None:
        return "grant-free UEs have none without packet_bits or error_rates"
    is_alike_on_any_pilot = isinstance(cell.receiver, CollisionReceiver) and not cell.shares_pilots
    if overrides(protocol, "admit") and not (names_pilots or is_alike_on_any_pilot):
        return f"the Verdict of protocol {protocol.name} gives no pilots, so that is unknown"
    return None


def choose_pilots(
    protocol: Protocol, cell: Cell, senders: Senders, noise: Noise, state: UserTree
) -> tuple[Array, PerSenderOrShared]:
    """Each UE's pilot within its cell, and whether the protocol's choice was in range."""
    if cell.reuse is not None:
        return cell.reuse.pilot(senders.trial, noise.uniform(Label.PILOT)), True
    if not overrides(protocol, "choose_pilot"):
        return noise.pilot, True

    def choice(luck: Array) -> Array:
        return jnp.asarray(protocol.choose_pilot(senders.view(cell, state, luck)), float)

    # With a luck next to 1, float32 rounds a + b · luck up to a + b. A little less luck tells that rounding
    # from a rule that is off by one.
    luck = noise.uniform(Label.PILOT)
    chosen = choice(luck)
    chosen = jnp.where(
        chosen == cell.num_pilots, choice(luck * (1 - cell.num_pilots * _FLOAT32_STEPS)), chosen
    )
    sound = (chosen >= 0) & (chosen < cell.num_pilots)
    return jnp.where(sound, chosen, 0).astype(jnp.int32), sound


def transmit_power(protocol: Protocol, cell: Cell, ue: UE, noise: Noise) -> SenderFloats:
    """Each sender's transmit power ρ, after the cap and the random back-off."""
    power = jnp.broadcast_to(jnp.minimum(protocol.power(ue), 1.0), ue.gain.shape)
    return power if cell.log_backoff is None else power * jnp.exp(-cell.log_backoff * noise.backoff)


def listen(
    protocol: Protocol,
    cell: Cell,
    senders: Senders,
    noise: Noise,
    around: Surroundings,
    softness: float = 0.0,
) -> Listening:
    """Steps 1 and 2: send the pilots, hear the network's answer, estimate α and apply the rule.

    Args:
        softness: the relative width of the sigmoids that stand for comparisons; 0 is the hard simulator.
    """
    ue = senders.view(cell, around.state, noise.luck)
    power = transmit_power(protocol, cell, ue, noise)
    if cell.simulates_neighbours:
        assert around.mean_interference is not None
        mean_uplink = around.mean_interference
        spent = jnp.where(senders.active, power, 0.0)
        ues, row = (senders.ues, None) if senders.everyone is None else (senders.everyone, senders.row)
        uplink = sites.interference(ues, spent, bs=senders.trial, num_cells=mean_uplink.size, row=row)
    else:
        mean_uplink = jnp.multiply(around.neighbour_level, cell.mean_uplink)
        uplink = around.neighbour_level * around.ambient.uplink
    sent = Sending(
        ues=senders.ues,
        trial=senders.trial,
        pilot=senders.pilot,
        power=power,
        active=senders.active,
        floor=1 + uplink,
        fading=noise.fading,
        receiver_noise=noise.receiver,
        w0=around.ambient.w0,
        gamma=around.ambient.gamma,
        seed=noise.seed,
        owners=noise.owners,
        lasting=senders.lasting,
    )
    response = cell.responder.respond(cell, sent)
    heard = Heard(
        own=power * cell.num_pilots * ue.gain,
        total=response.total,
        interference=hand_out(mean_uplink, senders.trial),
        _softness=softness,
    )
    return Listening(
        power=jnp.where(senders.active, power, 0.0),
        sent=sent,
        response=response,
        repeat_chance=jnp.broadcast_to(protocol.repeat(ue, heard), power.shape),
        decodable=cell.receiver.decodable_alone(response, heard),
        energy=response.energy.reshape(-1, cell.num_pilots),
        mean_uplink=jnp.broadcast_to(mean_uplink, sent.floor.shape),
    )


def resolve(protocol: Protocol, cell: Cell, senders: Senders, noise: Noise, around: Surroundings) -> Resolved:
    """All four steps, with hard decisions. The BS's state is not advanced."""
    senders = senders.with_natural_sets(protocol, cell, around.state, noise.luck)
    step2 = listen(protocol, cell, senders, noise, around)
    chance = step2.repeat_chance
    active = senders.active & cell.is_heard(senders.ues)
    repeats = active & (chance if chance.dtype == bool else noise.decision < chance)
    by_pilot, on_own_pilot = count_both(senders.pilot, active, repeats, step2.energy.size)
    contenders, repeaters = (counts.reshape(step2.energy.shape) for counts in by_pilot)
    own_contenders, own_repeaters = on_own_pilot
    contest = Contest(
        trial=senders.trial,
        pilot=senders.pilot,
        active=active,
        repeats=repeats,
        repeaters=own_repeaters,
        decodable=step2.decodable,
        luck=noise.second_luck,
        energy=step2.energy,
        interference=step2.mean_uplink,
        num_antennas=cell.num_antennas,
        received_power=jnp.where(active, step2.power * senders.ues.gain, 0.0),
        draw=Partial(noise.spare_uniforms),  # a Contest stays a pytree of arrays
        access_class=0 if senders.access_class is None else senders.access_class,
    )
    air = Air(cell, step2.sent, step2.response)
    verdict, reports = cell.receiver.admit(protocol, contest, air)
    sent = jnp.asarray(verdict.sent)
    collided = active & (own_contenders > 1)
    if verdict.pilots is not None:
        contenders, repeaters, collided = _count_copies(
            verdict.pilots, sent * active, active, step2.energy.shape
        )
    outcome = Outcome(
        admitted=verdict.admitted & active,
        repeated=repeats,
        sent_again=(sent != 0) & active,
        collided=collided,
        power=step2.power,
        total_estimate=step2.response.total,
        contenders=contenders,
        repeaters=repeaters,
        energy=step2.energy,
        downlink_bits=verdict.downlink_bits,
        state=around.state,
        sound=(step2.power >= 0) & ~(jnp.isnan(chance) & active),
    )
    copies = senders.active * (1 if sent.dtype == bool else jnp.maximum(sent, 1).astype(jnp.int32))
    if cell.simulates_neighbours:
        floor = step2.sent.floor if sent.dtype == bool else air.floor(copies[None])
        reports = reports | {INTERFERENCE: floor - 1}

    def sinr() -> Array:
        pilots = senders.pilot[None] if verdict.pilots is None else verdict.pilots
        sends = active & (jnp.arange(len(pilots))[:, None] < sent)
        return jnp.where(sends, cell.receiver.sinr(air, contest, sends, pilots), 0).max(axis=0)

    return Resolved(
        outcome,
        step2.response,
        copies=copies.astype(jnp.int32),
        reports=reports,
        sinr=sinr,
        has_sinr=not sinr_obstacle(protocol, cell, names_pilots=verdict.pilots is not None),
    )


def _count_copies(
    pilots: Array, sent: Array, active: Array, shape: tuple[int, ...]
) -> tuple[Array, Array, Array]:
    """Each pilot's contenders and repeaters, and who met another UE, if every copy counts as a sender."""
    copy = jnp.arange(len(pilots))[:, None]
    contends = active & (copy < jnp.maximum(sent, 1))
    by_pilot, (met, _) = count_both(
        pilots.reshape(-1), contends.reshape(-1), (copy < sent).reshape(-1), math.prod(shape)
    )
    contenders, repeaters = (counts.reshape(shape) for counts in by_pilot)
    return contenders, repeaters, (contends & (met.reshape(pilots.shape) > 1)).any(axis=0)
