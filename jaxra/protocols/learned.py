"""A power lottery whose odds and levels were learned, with one set of weights for all loads."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.errors import InputError
from jaxra.parameters import parameter
from jaxra.protocols.acbpc import from_db
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import UE, Heard

_BLEND = 0.01
_WEIGHTS: dict[str, list[float]] = {
    "loud_logit": [-0.75, -5.54, 1.98, -1.4, 2.03, -0.4, 0.15, -0.76],
    "quiet_db": [-12.2, -6.4, -9.86, -1.62, 0.22, -1.04, 3.63, 1.26],
    "lowest_loud_db": [-8.63, -13.27, 1.51, 0.21, 18.47, 15.67, -3.64, 4.5],
    "highest_loud_db": [13.85, -3.49, -0.44, 17.36, -9.39, 37.84, 2.74, 10.84],
    "bend_db": [-1.37, -2.33, 1.78, 3.49, 5.66, 5.1, -1.86, 6.33],
    "log_threshold": [-1.29, 0.09, 0.0, 0.2, 0.05, -0.08, -0.07, -0.01],
    "heard_weights": [5.2, -0.19, -0.39, -0.04],
}


def _weights(name: str, help: str, scale: float) -> np.ndarray:
    return parameter(np.array(_WEIGHTS[name], float), help, scale=scale)


class Learned(Protocol):
    """Most UEs stay quiet, and a few draw a loud level from a wide range; the one that stands out repeats.

    The odds, the levels and the repeat rule's threshold are linear in features of the attempt l and of β':

        1,  [l = 1],  a,  g,  a g,  g²,  a²,  g³
        a = (min(l, 10) − 5.5) / 4.5,    g = tanh((β' in dB − 10) / 15).

    A UE uses what an ACBPC UE knows, its own draw and l.
    """

    name = "learned"

    loud_logit: np.ndarray = _weights("loud_logit", "Weights in the logit of going loud.", 1.5)
    quiet_db: np.ndarray = _weights("quiet_db", "Weights in the quiet target SNR, in dB.", 8)
    lowest_loud_db: np.ndarray = _weights("lowest_loud_db", "Weights in the lowest loud target, in dB.", 10)
    highest_loud_db: np.ndarray = _weights("highest_loud_db", "Weights in the highest one, in dB.", 15)
    bend_db: np.ndarray = _weights("bend_db", "Weights in the median one's lead over their middle, in dB.", 6)
    log_threshold: np.ndarray = _weights(
        "log_threshold", "Weights in the log of the share to repeat at.", 0.25
    )
    heard_weights: np.ndarray = _weights(
        "heard_weights", "Log of the repeat rule's slope, and the weights of three terms in it.", 0.4
    )

    def __post_init__(self) -> None:
        for name, default in _WEIGHTS.items():
            given = getattr(self, name)
            if np.shape(given) != np.shape(default):
                raise InputError(f"{name} must hold {len(default)} numbers, got {given!r}")
            if isinstance(given, list | tuple):
                object.__setattr__(self, name, np.array(given, float))
        super().__post_init__()

    def power(self, ue: UE) -> Array:
        chance = jax.nn.sigmoid(_linear(self.loud_logit, ue))
        height = jnp.clip(1 - ue.luck / chance, 0, 1)
        quiet, lowest, highest, bend = (
            _linear(weights, ue)
            for weights in (self.quiet_db, self.lowest_loud_db, self.highest_loud_db, self.bend_db)
        )
        loud = lowest + (highest - lowest) * height + 4 * bend * height * (1 - height)
        # A narrow blend in place of a step lets the gradient move the odds.
        is_loud = jax.nn.sigmoid((chance - ue.luck) / _BLEND)
        return from_db(quiet + is_loud * (loud - quiet)) / ue.gain

    def repeat(self, ue: UE, heard: Heard) -> Array:
        own = heard.own + 1e-12
        total = heard.total + 1e-12
        (log_slope, *weights) = self.heard_weights
        terms = (
            jnp.log(total / jnp.maximum(total - heard.interference, own)),
            jnp.tanh(jnp.log(own / ue.num_pilots) / 4),
            jnp.minimum((1 + heard.interference) / (total + 1), 1),
        )
        share = jnp.log(own / total) + sum(weight * term for weight, term in zip(weights, terms, strict=True))
        return jax.nn.sigmoid(jnp.exp(log_slope) * (share - _linear(self.log_threshold, ue)))


def _linear(weights: np.ndarray, ue: UE) -> Array:
    attempt = ue.attempt.astype(float)
    late = (jnp.minimum(attempt, 10) - 5.5) / 4.5
    strong = jnp.tanh((10 / np.log(10) * jnp.log(ue.gain) - 10) / 15)
    features = (jnp.maximum(2 - attempt, 0), late, strong, late * strong, strong**2, late**2, strong**3)
    return weights[0] + sum(weight * each for weight, each in zip(weights[1:], features, strict=True))
