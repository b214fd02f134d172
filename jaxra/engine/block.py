"""One RA block, steps 1 to 4, as pure functions of its random numbers.

The senders of all trials share one flat axis. Their total varies far less than any one trial's count, so
a buffer of fixed size wastes little.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend import draws
from jaxra.backend.indexing import count_both, take
from jaxra.model.cell import Cell
from jaxra.model.channel import antenna, reduced
from jaxra.model.channel.estimators import estimate_total
from jaxra.model.channel.link import Uplink
from jaxra.model.rules import Protocol
from jaxra.model.ues import UEs
from jaxra.model.views import UE, Contest, Heard

_LUCK_POINTS = 64
_Label = enum.IntEnum("_Label", "CHOICE LUCK BACKOFF REAL IMAGINARY SECOND_LUCK SEED UPLINK W0 GAMMA")
FREE_LABEL = 2**16
"""The first label that the block leaves to other users of its seed."""


class Senders(NamedTuple):
    """The UEs that send in step 1, [senders] each."""

    ues: UEs
    trial: Array
    pilot: Array
    """trial · τp + the pilot chosen."""
    attempt: Array | None
    active: Array
    """False in the slots that hold no sender."""


class Noise(NamedTuple):
    """The senders' random numbers. The compiler drops those that a protocol or an engine leaves unused."""

    choice: Array
    """A uint32 for the pilot and the wait before the next attempt, [senders]."""
    luck: Array
    backoff: Array
    real: Array
    """Two N(0, ½) as one complex number: the real parts of w_k and of the receiver noise, [senders]."""
    imaginary: Array
    """Their imaginary parts, in the same way."""
    decision: Array
    second_luck: Array
    antenna_seed: draws.Seed


class Ambient(NamedTuple):
    """A block's random numbers that belong to no UE. A scan draws them for all its blocks at once."""

    uplink: Array
    """ω at full power, [trials]."""
    w0: Array
    """CN(0, 1), [trials × pilots]."""
    gamma: Array
    """Gamma(M, 1), [trials × pilots]."""


class Listening(NamedTuple):
    """The end of step 2."""

    power: Array
    """ρ, and 0 in an empty slot, [senders]."""
    total_estimate: Array
    """α̂, [senders]."""
    repeat_chance: Array
    decodable: Array
    """Whether step 3 would reach `min_sinr_db`; a chance when smoothed, [senders]."""
    energy: Array
    """‖y‖² / M, [trials, pilots]."""
    mean_uplink: Array
    """ω̄, [trials]."""


class Outcome(NamedTuple):
    """What happened in one RA block."""

    admitted: Array
    """Per UE."""
    repeated: Array
    """Per UE: it repeated its own pilot."""
    sent_again: Array
    """Per UE: it sent any pilot in step 3."""
    collided: Array
    """Per UE: another UE chose its pilot in step 1."""
    power: Array
    """Per UE: ρ."""
    total_estimate: Array
    """Per UE: α̂."""
    contenders: Array
    """[trials, pilots]: the UEs that chose the pilot."""
    repeaters: Array
    """[trials, pilots]: those of them that repeated it."""
    energy: Array
    """[trials, pilots]: ‖y‖² / M."""
    downlink_bits: Array | None
    """[trials], if the protocol spends any."""
    state: Any
    """The BS's next state, [trials]."""
    sound: Array
    """Per UE: false if a rule of the protocol gave NaN or a negative power."""


def draw_ambient(seed: draws.Seed, cell: Cell, num_trials: int) -> Ambient:
    num_pilots = num_trials * cell.num_pilots
    return Ambient(
        uplink=cell.uplink_at(draws.uniform(seed, _Label.UPLINK.value, num_trials)),
        w0=draws.complex_normal(seed, _Label.W0.value, num_pilots),
        gamma=draws.gamma(seed, _Label.GAMMA.value, cell.num_antennas, num_pilots),
    )


def draw_noise(seed: draws.Seed, num_senders: int) -> Noise:
    choice, decision = draws.stored_words(seed, _Label.CHOICE.value, num_senders)
    return Noise(
        choice=choice,
        luck=draws.uniform(seed, _Label.LUCK.value, num_senders),
        backoff=draws.uniform(seed, _Label.BACKOFF.value, num_senders),
        real=draws.complex_normal(seed, _Label.REAL.value, num_senders),
        imaginary=draws.complex_normal(seed, _Label.IMAGINARY.value, num_senders),
        decision=draws.to_uniform(decision),
        second_luck=draws.uniform(seed, _Label.SECOND_LUCK.value, num_senders),
        antenna_seed=draws.Seed(*(word[0] for word in draws.words(seed, _Label.SEED.value, 1))),
    )


def initial_state(protocol: Protocol, cell: Cell, num_trials: int) -> Any:
    """The BS's state in an empty cell, [trials]."""
    return jax.tree.map(
        lambda x: jnp.full(num_trials, x, jnp.result_type(x)), protocol.initial_state(cell.tables)
    )


def mean_power(protocol: Protocol, cell: Cell, state: Any = None) -> Array:
    """E[ρ] over fresh UEs, by the midpoint rule in gain and luck. The neighbour cells send at this power."""
    luck = (jnp.arange(_LUCK_POINTS)[:, None] + 0.5) / _LUCK_POINTS
    ue = UE(cell.gain_quantiles, luck, cell.num_pilots, cell.num_antennas, state, cell.tables, jnp.int32(1))
    backoff = 1 if cell.log_backoff is None else -jnp.expm1(-cell.log_backoff) / cell.log_backoff
    return jnp.mean(jnp.minimum(protocol.power(ue), 1.0)) * backoff


def neighbour_power(protocol: Protocol, cell: Cell, state: Any) -> Array:
    """`mean_power` under each trial's BS state, [trials]; a scalar if the BS keeps no state."""
    if state is None:
        return mean_power(protocol, cell)
    return jax.vmap(lambda state: mean_power(protocol, cell, state))(state)


def listen(
    protocol: Protocol,
    cell: Cell,
    senders: Senders,
    noise: Noise,
    ambient: Ambient,
    neighbours: Array,
    state: Any = None,
    softness: float = 0.0,
) -> Listening:
    """Steps 1 and 2: send the pilots, hear z = √(τp β) hᴴ y / ‖y‖ + noise, estimate α and apply the rule.

    Args:
        neighbours: the neighbour cells' power, [trials], or a scalar if all trials share it.
        softness: the relative width of the sigmoids that stand for comparisons; 0 is the hard simulator.
    """
    ues, pilots = senders.ues, cell.num_pilots

    def per_sender(value: Array) -> Array:
        return take(value, senders.trial) if jnp.ndim(value) else value

    broadcast = jax.tree.map(per_sender, state)
    ue = UE(ues.gain_estimate, noise.luck, pilots, cell.num_antennas, broadcast, cell.tables, senders.attempt)
    power = jnp.minimum(protocol.power(ue), 1.0)
    if cell.log_backoff is not None:
        power = power * jnp.exp(-cell.log_backoff * noise.backoff)
    power = jnp.where(senders.active, power, 0.0)

    floor, link = 1 + neighbours * ambient.uplink, pilots * ues.gain
    amplitude = jnp.sqrt(jnp.where(power == 0, 1.0, power) * link) * (power != 0)  # no infinite slope at 0
    sent = Uplink(senders.pilot, amplitude, ues.direction, jnp.repeat(floor, pilots))
    if cell.antenna_axis is None:
        w = lax.complex(noise.real.real, noise.imaginary.real)
        reception = reduced.receive(sent, cell.num_antennas, w, ambient.w0, ambient.gamma)
    else:
        reception = antenna.receive(sent, cell, noise.antenna_seed)

    downlink, projection = 1 + pilots * ues.neighbour_gain, reception.projection
    z_real = jnp.sqrt(link) * projection.real + jnp.sqrt(downlink) * noise.real.imag
    z_imaginary = jnp.sqrt(link) * projection.imag + jnp.sqrt(downlink) * noise.imaginary.imag
    own = power * pilots * ue.gain
    total = estimate_total(cell, lax.complex(z_real, z_imaginary), own, pilots * ue.gain, downlink)
    mean_uplink = neighbours * cell.mean_uplink
    heard = Heard(own, total, per_sender(mean_uplink), softness)

    decodable = jnp.array(True)
    if cell.min_sinr is not None:
        decodable = heard.above(_step3_sinr(cell, power * ues.gain / per_sender(floor)), cell.min_sinr)
    chance = jnp.broadcast_to(protocol.repeat(ue, heard), power.shape)
    energy = reception.energy.reshape(-1, pilots)
    return Listening(power, total, chance, decodable, energy, jnp.broadcast_to(mean_uplink, floor.shape))


def _step3_sinr(cell: Cell, snr: Array) -> Array:
    """M γ s / (s + 1) after maximum-ratio combining, for s = ρ β / (1 + ω) and γ = τp s / (τp s + 1)."""
    return cell.num_antennas * (1 - 1 / (cell.num_pilots * snr + 1)) * snr / (snr + 1)


def resolve(
    protocol: Protocol,
    cell: Cell,
    senders: Senders,
    noise: Noise,
    ambient: Ambient,
    neighbours: Array,
    state: Any,
) -> Outcome:
    """All four steps, with hard decisions. The arguments are those of `listen`."""
    step2 = listen(protocol, cell, senders, noise, ambient, neighbours, state)
    chance, energy = step2.repeat_chance, step2.energy
    repeats = senders.active & (chance if chance.dtype == bool else noise.decision < chance)
    by_pilot, (contenders, repeaters) = count_both(senders.pilot, senders.active, repeats, energy.size)
    verdict = protocol.admit(
        Contest(
            trial=senders.trial,
            pilot=senders.pilot,
            active=senders.active,
            repeats=repeats,
            repeaters=repeaters,
            decodable=step2.decodable,
            luck=noise.second_luck,
            energy=energy,
            interference=step2.mean_uplink,
            num_antennas=cell.num_antennas,
        )
    )
    if state is not None:
        state = jax.vmap(lambda state, energy: protocol.observe(state, energy, cell.tables))(state, energy)
    return Outcome(
        admitted=verdict.admitted & senders.active,
        repeated=repeats,
        sent_again=verdict.sent & senders.active,
        collided=senders.active & (contenders > 1),
        power=step2.power,
        total_estimate=step2.total_estimate,
        contenders=by_pilot[0].reshape(energy.shape),
        repeaters=by_pilot[1].reshape(energy.shape),
        energy=energy,
        downlink_bits=verdict.downlink_bits,
        state=state,
        sound=(step2.power >= 0) & ~(jnp.isnan(chance) & senders.active),
    )
