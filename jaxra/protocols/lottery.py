"""The power lottery: ACBPC's power control joined to the random back-off of the SUCRe paper's Remark 4."""

import jax.numpy as jnp
from jax import Array

from jaxra.parameters import parameter
from jaxra.protocols.acbpc import from_db
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import UE, Heard


class Lottery(Protocol):
    """A UE inverts its channel toward a target drawn anew at each attempt, lowest + span · u^exponent dB.

    It repeats when a² > share · (α̂ − ω̄). The strongest UE is then a matter of luck, not of place.
    """

    name = "lottery"

    lowest_snr_db: float = parameter(-15.0, "Lowest target SNR, in dB.", low=-60, high=60, scale=15)
    span_db: float = parameter(20.0, "Highest target minus the lowest, in dB.", low=0, high=80, scale=20)
    luck_exponent: float = parameter(
        6.0, "Larger values make high targets rarer.", low=0.1, high=100, scale=6
    )
    repeat_share: float = parameter(0.35, "Share of the pilot that a UE needs.", low=0.01, high=2, scale=0.3)

    def power(self, ue: UE) -> Array:
        return (
            from_db(self.lowest_snr_db + self.span_db * jnp.exp(self.luck_exponent * jnp.log(ue.luck)))
            / ue.gain
        )

    def repeat(self, ue: UE, heard: Heard) -> Array:
        return heard.above(heard.own, self.repeat_share * (heard.total - heard.interference))
