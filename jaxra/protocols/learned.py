"""A power lottery whose odds and levels were learned, with one set of weights for all loads."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.errors import InputError
from jaxra.model.rules import Protocol
from jaxra.model.views import UE, Heard
from jaxra.parameters import parameter
from jaxra.protocols.acbpc import from_db

_BLEND = 0.01
_WEIGHTS = {
    "loud_logit": [-0.7, -3.0, 0.0, 0.0, 0.0, 0.0],
    "quiet_db": [-16.0, 5.0, 0.0, 0.0, 0.0, 0.0],
    "lowest_loud_db": [-8.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    "span_db": [28.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    "repeat_logit": [8.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    "heard_weights": [8.0, 0.0, 0.0, 2.0],
}


def _weights(name: str, help: str, scale: float) -> Any:
    return parameter(np.array(_WEIGHTS[name]), help, scale=scale)


class Learned(Protocol):
    """Most UEs stay quiet, and a few draw a loud level from a wide range; the one that stands out repeats.

    The odds and the levels are linear in six features of the attempt l and the gain β':

        1,   [l = 1],   a = (min(l, 10) − 5.5) / 4.5,   g = tanh((β' in dB − 10) / 15),   a g,   g².

    A UE uses what an ACBPC UE knows, its own draw and l. The weights are from experiments/train_learned.py.
    """

    name = "learned"

    loud_logit: np.ndarray = _weights("loud_logit", "Weights in the logit of going loud.", 1.5)
    quiet_db: np.ndarray = _weights("quiet_db", "Weights in the quiet target SNR, in dB.", 8)
    lowest_loud_db: np.ndarray = _weights("lowest_loud_db", "Weights in the lowest loud target, in dB.", 10)
    span_db: np.ndarray = _weights("span_db", "Weights in the range of the loud targets, in dB.", 15)
    repeat_logit: np.ndarray = _weights("repeat_logit", "Weights in the logit of repeating.", 6)
    heard_weights: np.ndarray = _weights("heard_weights", "Weights of what was heard, in that logit.", 8)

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
        quiet = _linear(self.quiet_db, ue)
        loud = _linear(self.lowest_loud_db, ue) + _linear(self.span_db, ue) * height
        # A narrow blend in place of a step lets the gradient move the odds.
        is_loud = jax.nn.sigmoid((chance - ue.luck) / _BLEND)
        return from_db(quiet + is_loud * (loud - quiet)) / ue.gain

    def repeat(self, ue: UE, heard: Heard) -> Array:
        own, floor = heard.own + 1e-12, 1 + heard.interference
        evidence = (
            jnp.log(own / (heard.total + 1e-12)),
            jnp.log(own / jnp.maximum(heard.total - heard.interference, own)),
            jnp.log(own / ue.num_pilots) / 5,
            jnp.minimum(floor / (heard.total + 1), 1),
        )
        logit = sum(weight * each for weight, each in zip(self.heard_weights, evidence, strict=True))
        return jax.nn.sigmoid(_linear(self.repeat_logit, ue) + logit)


def _linear(weights: np.ndarray, ue: UE) -> Array:
    attempt = ue.attempt.astype(float)
    late = (jnp.minimum(attempt, 10) - 5.5) / 4.5
    strong = jnp.tanh((10 / np.log(10) * jnp.log(ue.gain) - 10) / 15)
    features = (jnp.maximum(2 - attempt, 0), late, strong, late * strong, strong**2)
    return weights[0] + sum(weight * each for weight, each in zip(weights[1:], features, strict=True))
