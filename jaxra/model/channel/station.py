"""Step 2 at a BS that answers every pilot, alone or among cells that use the same pilots."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Number, PilotFloats
from jaxra.backend import draws
from jaxra.backend.indexing import hand_out, stored, sum_by, sums_by
from jaxra.backend.planar import Complex
from jaxra.model.channel import arrays, sites
from jaxra.model.channel.estimators import estimate_total
from jaxra.model.channel.link import Reception, Response, Sending, Uplink, contaminated_sinr, lone_sinr
from jaxra.model.channel.radio import Radio


def receive(uplink: Uplink, num_antennas: Number, w: Complex, w0: Complex, gamma: PilotFloats) -> Reception:
    """Condition the channels on y, then project them on y / ‖y‖.

    With S = Σ a_k² + 1 + ω and m = √(1 + ω) w0 + Σ a_k w_k,

        ‖y‖² = S G,        h_kᴴ y / ‖y‖ = a_k (√(G / S) − m / S) + w_k.

    The term m / S couples the UEs on a pilot. The law is exact for every M ≥ 1.

    Args:
        w: CN(0, 1), [senders].
        w0: CN(0, 1), [pilots].
        gamma: G ~ Gamma(M, 1), [pilots].
    """
    pilot = uplink.pilot
    a = uplink.amplitude
    strength, mixture = sums_by(pilot, (a * a, a * w), uplink.noise.size)
    total = strength + uplink.noise
    m = mixture + jnp.sqrt(uplink.noise) * w0
    projection = a * hand_out(jnp.sqrt(gamma / total) - m / total, pilot) + w
    return Reception(projection, total * gamma / num_antennas)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BaseStation:
    """Step 2 at a BS whose pilots no other cell uses."""

    num_arrays: ClassVar[int] = 1
    always_reads_fading: ClassVar[bool] = False
    protocol_parameters: ClassVar[tuple[str, ...]] = ()

    def respond(self, radio: Radio, sent: Sending) -> Response:
        """The BS answers along y. A UE hears z = √(q τp β) hᴴ y / ‖y‖ + noise, and estimates α from it."""
        ues = sent.ues
        pilots = radio.num_pilots
        silent = ~sent.active | (sent.power == 0)
        # The inner `where` keeps the root's slope finite.
        amplitude = jnp.where(silent, 0, jnp.sqrt(jnp.where(silent, 1, sent.power) * pilots * ues.gain))
        uplink = Uplink(sent.pilot, amplitude, ues.direction, jnp.repeat(sent.floor, pilots), sent.lasting)
        if radio.antenna_axis is None:
            reception = receive(uplink, radio.num_antennas, w=sent.fading, w0=sent.w0, gamma=sent.gamma)
        else:
            reception = arrays.receive(uplink, radio, draws.sibling(sent.seed), sent.owners)

        answer = radio.bs_power * pilots
        downlink_noise = 1 + answer * ues.neighbour_gain
        z = (
            jnp.sqrt(answer * ues.gain) * reception.projection
            + jnp.sqrt(downlink_noise) * sent.receiver_noise
        )
        own = sent.power * pilots * ues.gain_estimate
        return Response(
            total=estimate_total(radio, z, own=own, link=answer * ues.gain_estimate, noise=downlink_noise),
            lone_sinr=lone_sinr(radio, sent.power * ues.gain / hand_out(sent.floor, sent.trial)),
            energy=reception.energy,
            downlink_power=jnp.full(reception.energy.shape, radio.bs_power),
        )

    def reports(self) -> dict[str, Number]:
        return {}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SharedPilots(BaseStation):
    """Step 2 at BSs that use the same pilots, so that each hears and answers the UEs of all."""

    def respond(self, radio: Radio, sent: Sending) -> Response:
        """A UE hears z = Σ_j √(q τp β_j) h_jᴴ y_j / ‖y_j‖ + CN(0, 1), over all BSs j.

        It estimates α from its own BS's gain alone, as it would in a lone cell.
        """
        ues = sent.ues
        pilots = radio.num_pilots
        cross_gains = sites.cross_gains(ues)
        is_own = own_links(sent)
        gains = stored(jnp.where(is_own, ues.gain[:, None], cross_gains))
        pilot = stored(sites.shared_pilot(sent.pilot, num_sites=radio.cells_per_trial, num_pilots=pilots))
        if radio.antenna_axis is None:
            strength, energy = arrays.activity(radio, sent, gains, pilot=pilot)
            projection = arrays.projections(radio, sent, gains, pilot=pilot, strength=strength, energy=energy)
        else:
            directions = arrays.directions(ues.direction, is_own=is_own)
            projection, energy = arrays.by_antenna(radio, sent, gains, pilot=pilot, directions=directions)

        answer = radio.bs_power * pilots
        z = jax.tree.map(lambda part: part.sum(axis=1), projection * jnp.sqrt(answer * gains))
        own = sent.power * pilots * ues.gain_estimate
        foreign = arrays.sent_energy(radio, sent) / pilots * cross_gains

        def on_own_pilot(values: Array) -> Array:
            return hand_out(sites.by_cell(sum_by(pilot, values, len(energy)), num_pilots=pilots), sent.pilot)

        return Response(
            total=estimate_total(
                radio, z + sent.receiver_noise, own=own, link=answer * ues.gain_estimate, noise=jnp.ones(())
            ),
            lone_sinr=contaminated_sinr(
                radio,
                sent.power * ues.gain,
                floor=hand_out(sent.floor, sent.trial),
                foreign=on_own_pilot(foreign),
                foreign_squares=on_own_pilot(foreign**2),
            ),
            energy=sites.by_cell(energy, num_pilots=pilots),
            downlink_power=jnp.full(energy.size, radio.bs_power),
        )


def own_links(sent: Sending) -> Array:
    """Whether each of a sender's links leads to its own BS, [senders, B]."""
    num_sites = sites.cross_gains(sent.ues).shape[1]
    return (sent.trial % num_sites)[:, None] == jnp.arange(num_sites)
