"""Power control, silence and a repeat rule that follow the load, learned among seven cells with packets."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import UserTree
from jaxra.errors import InputError
from jaxra.model.channel.ues import NEPER_PER_DB
from jaxra.parameters import parameter
from jaxra.protocols.acbpc import from_db
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import UE, Heard

_MEMORY_BLOCKS = 20
_USUAL_ENERGY_DB = 22.0
_ENERGY_SPAN_DB = 8.0
_WEIGHTS: dict[str, list[float]] = {
    "target_db": [2.51, -5.78, 20.03, 7.43, 12.16, -0.03, 2.7, -16.26, 1.52],
    "spread_db": [12.03, -3.02, -7.73, 7.24, -25.48, 4.2, 2.6, 9.2, -17.51],
    "silence_logit": [-8.55, -15.18, -1.25, 3.69, 3.14, -3.28, -1.67, 1.4, 0.75],
    "log_share": [-1.62, 2.3, -0.1, 0.48, -2.4, -0.84, 2.93, -2.98, -1.02],
    "log_floor_share": [-2.24, 1.2, -1.33, 0.32, 1.01, -0.65, 1.13, 0.49, -0.26],
}


def _weights(name: str, help: str, scale: float) -> np.ndarray:
    return parameter(np.array(_WEIGHTS[name], float), help, scale=scale)


class LearnedNet(Protocol):
    """A UE spends its attempt in silence, or inverts its channel toward a level that it draws.

    It repeats if own > s (α̂ − ω̄) + f ω̄. The BS announces x, which says how loud its pilots have lately been.
    The middle and the spread of the levels, the log odds of silence, ln s and ln f are each linear in

        1,  g,  a,  x,  g²,  g x,  a g,  a²,  a x
        g = tanh((β' in dB − 10) / 15),    a = (min(attempt, 10) − 5.5) / 4.5,    x = tanh((E − 22) / 8),

    where E is a running mean, in dB, of the energy on a pilot. Nobody is barred, so no queue hides a failure.
    """

    name = "learned_net"
    _needs_cancellation = True

    target_db: np.ndarray = _weights("target_db", "Weights in the middle target SNR, in dB.", 5)
    spread_db: np.ndarray = _weights("spread_db", "Weights in the range of the targets, in dB.", 8)
    silence_logit: np.ndarray = _weights("silence_logit", "Weights in the logit of staying silent.", 1.5)
    log_share: np.ndarray = _weights("log_share", "Weights in the log of s.", 1)
    log_floor_share: np.ndarray = _weights("log_floor_share", "Weights in the log of f.", 1)

    def __post_init__(self) -> None:
        for name, default in _WEIGHTS.items():
            if np.shape(given := getattr(self, name)) != np.shape(default):
                raise InputError(f"{name} must hold {len(default)} numbers, got {given!r}")
            if isinstance(given, list | tuple):
                object.__setattr__(self, name, np.array(given, float))
        super().__post_init__()

    def initial_state(self, tables: UserTree) -> float:
        return 0.0

    def observe(self, state: Array, energy: Array, tables: UserTree) -> Array:
        return state + (jnp.log(energy.mean()) / NEPER_PER_DB - state) / _MEMORY_BLOCKS

    def power(self, ue: UE) -> Array:
        sending = jax.nn.sigmoid(-_linear(self.silence_logit, ue))
        height = 0.5 - ue.luck / jnp.maximum(sending, ue.luck)
        target_db = _linear(self.target_db, ue) + height * _linear(self.spread_db, ue)
        return jnp.where(ue.luck < sending, from_db(target_db) / ue.gain, 0.0)

    def repeat(self, ue: UE, heard: Heard) -> Array:
        share, floor_share = (jnp.exp(_linear(each, ue)) for each in (self.log_share, self.log_floor_share))
        in_cell = heard.total - heard.interference
        return heard.above(heard.own, share * in_cell + floor_share * heard.interference)


def _linear(weights: np.ndarray, ue: UE) -> Array:
    strong = jnp.tanh((jnp.log(ue.gain) / NEPER_PER_DB - 10) / 15)
    late = (jnp.minimum(ue.attempt.astype(float), 10) - 5.5) / 4.5
    loud = jnp.tanh((ue.broadcast - _USUAL_ENERGY_DB) / _ENERGY_SPAN_DB)
    features = (strong, late, loud, strong**2, strong * loud, late * strong, late**2, late * loud)
    return weights[0] + sum(weight * each for weight, each in zip(weights[1:], features, strict=True))
