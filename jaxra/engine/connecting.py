"""From a decoded step 3 to a connection: the handshake, with its random numbers."""

import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import SenderFlags, SenderFloats
from jaxra.backend import draws, forms
from jaxra.backend.indexing import hand_out, put, take
from jaxra.engine.randomness import Label, Noise
from jaxra.engine.senders import Senders
from jaxra.model.access.handshake import Decoded
from jaxra.model.cell import Cell
from jaxra.model.receivers.base import admits_one_per_pilot
from jaxra.rules.protocol import Protocol, overrides


def connect(
    protocol: Protocol, cell: Cell, senders: Senders, decoded: SenderFlags, noise: Noise, num_trials: int
) -> tuple[SenderFlags, SenderFloats | None]:
    """Which UEs are connected after the handshake, and the ms that it took them, if it takes any."""
    handshake = cell.access.handshake
    if handshake.is_instant:
        return decoded, None
    one_per_pilot = admits_one_per_pilot(protocol, cell.receiver)

    def shake_hands(
        *, decoded: Array, trial: Array, pilot: Array, attempt: Array, owners: draws.Owners
    ) -> tuple[Array, Array | None]:
        detection_luck, grant_luck = draws.two_uniforms(noise.seed, Label.GRANT.value, owners)
        msg3_luck, msg4_luck = draws.two_uniforms(noise.seed, Label.MESSAGES.value, owners)
        resolved = Decoded(
            decoded=decoded,
            trial=trial,
            pilot=pilot,
            attempt=attempt,
            detection_luck=detection_luck,
            grant_luck=grant_luck,
            msg3_luck=msg3_luck,
            msg4_luck=msg4_luck,
        )
        return handshake.connect(
            resolved,
            num_trials=num_trials,
            num_pilots=cell.num_pilots,
            pilots_are_a_lot=one_per_pilot and not overrides(protocol, "choose_pilot"),
        )

    attempt = jnp.asarray(senders.attempt)
    num_pilots = num_trials * cell.num_pilots
    if not (one_per_pilot and forms.on_cpu() and 2 * num_pilots < decoded.size):
        return shake_hands(
            decoded=decoded, trial=senders.trial, pilot=senders.pilot, attempt=attempt, owners=noise.owners
        )

    # In a crowd few are decoded, so only each pilot's one winner goes on. Its random numbers are the same.
    slots = lax.iota(jnp.int32, decoded.size)
    winner = put(jnp.full(num_pilots, -1, jnp.int32), jnp.where(decoded, senders.pilot, num_pilots), slots)
    slot = jnp.maximum(winner, 0)
    pilot = lax.iota(jnp.int32, num_pilots)
    connected, took_ms = shake_hands(
        decoded=winner >= 0,
        trial=pilot // cell.num_pilots,
        pilot=pilot,
        attempt=take(attempt, slot),
        owners=slot if isinstance(noise.owners, int) else take(noise.owners, slot),
    )
    if took_ms is None:
        return decoded & hand_out(connected, senders.pilot), None
    took_ms = hand_out(jnp.where(connected, took_ms, -1), senders.pilot)
    return decoded & (took_ms >= 0), jnp.where(decoded, jnp.maximum(took_ms, 0), 0)
