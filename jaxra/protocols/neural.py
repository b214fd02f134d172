"""Two small networks, for the power and for the repeat rule, to be trained in your own cell."""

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

_INPUTS = 6
_HIDDEN_UNITS = 8
_MEMORY_BLOCKS = 20
_LUCK_SCALE = 3.4
"""About √12, which gives a uniform number a deviation of 1."""
_TINY = 1e-12
"""It keeps the logarithm of a silent UE's strength finite."""
_LEAST_LOG = -6.0
"""Below a 400th of its pilot, a UE's share no longer matters."""
_MOST_TARGET_DB = 130.0
"""Any UE is at full power by then, and float32 has not overflowed."""


def _plain(direct: list[float], *, seed: int, help: str) -> np.ndarray:
    """A network whose hidden units differ from each other, and have no say in its output yet."""
    weights = np.zeros((_INPUTS + 1, _HIDDEN_UNITS + 1))
    weights[:-1, :-1] = 0.7 * np.random.RandomState(seed).standard_normal((_INPUTS, _HIDDEN_UNITS))
    weights[:-1, -1] = direct
    return parameter(weights, help, scale=1.5)


class Neural(Protocol):
    """A rule to train, with `jaxra tune --protocol=neural`. Untrained, it is plain power control.

    One network gives the SNR that a UE aims at, in tens of dB. The UE repeats if the other is above 0. Both
    read 1, the gain, the attempt and the BS's running mean of the energy on a pilot. The first also reads
    whether the attempt is the first, and the UE's luck. The second reads a² / α̂ and a² / (1 + ω̄). All are
    shifted and scaled to lie within about ±2.

    Each array is [7, units + 1], for any number of hidden units. Its first six rows lead from the inputs to
    the units and, in the last column, straight to the output. The last row weighs the units.
    """

    name = "neural"

    power_weights: np.ndarray = _plain([0, 0, 0, 0, 0, 0.3], seed=0, help="The network for the power.")
    repeat_weights: np.ndarray = _plain([-0.5, 0, 0, 0, 1, 0], seed=1, help="The network for repeating.")

    def __post_init__(self) -> None:
        for name in ("power_weights", "repeat_weights"):
            if isinstance(given := getattr(self, name), list | tuple):
                object.__setattr__(self, name, np.array(given, float))
            if np.ndim(given) != 2 or len(given) != _INPUTS + 1 or not np.size(given):
                raise InputError(f"{name} must have the shape [7, units + 1], got {list(np.shape(given))}")
        super().__post_init__()

    def initial_state(self, tables: UserTree) -> float:
        return 0.0

    def observe(self, state: Array, energy: Array, tables: UserTree) -> Array:
        return state + (jnp.log(energy.mean()) / NEPER_PER_DB - state) / _MEMORY_BLOCKS

    def power(self, ue: UE) -> Array:
        inputs = (*_known(ue), (ue.attempt == 1).astype(float), _LUCK_SCALE * (ue.luck - 0.5))
        return from_db(jnp.minimum(10 * _network(self.power_weights, inputs), _MOST_TARGET_DB)) / ue.gain

    def repeat(self, ue: UE, heard: Heard) -> Array:
        def own_over(strength: Array) -> Array:
            return jnp.maximum(jnp.log((heard.own + _TINY) / (strength + _TINY)), _LEAST_LOG)

        inputs = (*_known(ue), own_over(heard.total) + 2, own_over(1 + heard.interference) / 2)
        return _network(self.repeat_weights, inputs) > 0


def _known(ue: UE) -> tuple[Array | float, ...]:
    strong = 2 * jnp.tanh((jnp.log(ue.gain) / NEPER_PER_DB - 10) / 15)
    late = (jnp.minimum(ue.attempt.astype(float), 10) - 5.5) / 3
    loud = (ue.broadcast - 22) / 8
    return 1.0, strong, late, loud


def _network(weights: np.ndarray, inputs: tuple[Array | float, ...]) -> Array:
    """Σ w x + Σ v h / (1 + |h|), over the inputs x and the hidden units h."""
    *hidden, direct = (sum(w * x for w, x in zip(column, inputs, strict=True)) for column in weights[:-1].T)
    units = (v * h / (1 + jnp.abs(h)) for v, h in zip(weights[-1, :-1], hidden, strict=True))
    return sum(units, jnp.asarray(direct))
