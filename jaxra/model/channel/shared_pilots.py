"""Step 2 among cells that all use the same pilots, so that each BS's beam also points at other cells' UEs."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Number
from jaxra.backend.indexing import hand_out, stored, sum_by
from jaxra.model.channel import arrays, sites
from jaxra.model.channel.estimators import estimate_total
from jaxra.model.channel.link import Response, Sending, contaminated_sinr
from jaxra.model.channel.radio import Radio


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SharedPilots:
    num_arrays: ClassVar[int] = 1
    always_reads_fading: ClassVar[bool] = False
    protocol_parameters: ClassVar[tuple[str, ...]] = ()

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

    def reports(self) -> dict[str, Number]:
        return {}


def own_links(sent: Sending) -> Array:
    """Whether each of a sender's links leads to its own BS, [senders, B]."""
    num_sites = sites.cross_gains(sent.ues).shape[1]
    return (sent.trial % num_sites)[:, None] == jnp.arange(num_sites)
