"""The power lottery with a free-form law for the target, and a smooth repeat rule."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.parameters import parameter
from jaxra.protocols.acbpc import from_db
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import UE, Heard

_LUCKS = (0.0, 0.6, 0.7, 0.8, 0.9, 1.0)


def _level(default: float, luck: float) -> float:
    return parameter(default, f"Target SNR at luck {luck:g}, in dB.", low=-60, high=60, scale=15)


class ShapedLottery(Protocol):
    """The target is piecewise linear in the UE's luck u, and the repeat rule is logistic:

        P(repeat) = sigmoid(logit_offset + share_weight · log(a² / α̂) + luck_weight · (u − 0.9)
                            + noise_weight · min((1 + ω̄) / (α̂ + 1), 1))

    A UE uses what an ACBPC UE knows (β', α̂, ω̄) and its own draw. The levels need not rise with u, since
    only their law matters. The defaults are tuned for failure plus the worst ring, in the paper's cell with
    a decoding threshold of 0 dB.
    """

    name = "shaped_lottery"

    snr_db_at_0: float = _level(-17.3, 0)
    snr_db_at_60: float = _level(-16.5, 0.6)
    snr_db_at_70: float = _level(-17.0, 0.7)
    snr_db_at_80: float = _level(5.5, 0.8)
    snr_db_at_90: float = _level(-7.1, 0.9)
    snr_db_at_100: float = _level(50.1, 1)
    logit_offset: float = parameter(28.6, "Offset of the repeat rule's logit.", low=-100, high=100, scale=15)
    share_weight: float = parameter(29.1, "Weight of log(a² / α̂) in the logit.", low=0, high=100, scale=15)
    luck_weight: float = parameter(24.6, "Weight of the luck in the logit.", low=-200, high=200, scale=30)
    noise_weight: float = parameter(
        14.6, "Weight of (1 + ω̄) / (α̂ + 1) in the logit.", low=-100, high=100, scale=15
    )

    def power(self, ue: UE) -> Array:
        levels = [getattr(self, f"snr_db_at_{round(100 * luck)}") for luck in _LUCKS]
        target_db = levels[0]
        for start, end, low, high in zip(_LUCKS, _LUCKS[1:], levels, levels[1:], strict=False):
            target_db += (high - low) * jnp.clip((ue.luck - start) / (end - start), 0, 1)
        return from_db(target_db) / ue.gain

    def repeat(self, ue: UE, heard: Heard) -> Array:
        share = jnp.log((heard.own + 1e-12) / (heard.total + 1e-12))
        noise = jnp.minimum((1 + heard.interference) / (heard.total + 1), 1)
        logit = self.logit_offset + self.share_weight * share + self.luck_weight * (ue.luck - 0.9)
        return jax.nn.sigmoid(logit + self.noise_weight * noise)
