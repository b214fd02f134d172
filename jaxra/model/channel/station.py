"""Step 2 in a cell: one BS, which answers every pilot."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxra.arrays import Number
from jaxra.backend import draws
from jaxra.backend.indexing import hand_out
from jaxra.model.channel import antenna, reduced
from jaxra.model.channel.estimators import estimate_total
from jaxra.model.channel.link import Response, Sending, Uplink, lone_sinr
from jaxra.model.channel.radio import Radio


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BaseStation:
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
            reception = reduced.receive(
                uplink, radio.num_antennas, w=sent.fading, w0=sent.w0, gamma=sent.gamma
            )
        else:
            reception = antenna.receive(uplink, radio, draws.sibling(sent.seed), sent.owners)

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
