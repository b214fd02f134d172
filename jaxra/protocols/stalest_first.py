"""A device grows louder as its information grows stale, so that the stalest tends to win a collision."""

import jax.numpy as jnp
from jax import Array

from jaxra.model.cell import Cell
from jaxra.model.scenario import Scenario
from jaxra.parameters import parameter
from jaxra.protocols.acbpc import from_db
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import UE, Heard


class StalestFirst(Protocol):
    """It inverts its channel toward a level in dB that rises with each block of age past `min_age_blocks`.

    A random part sets devices of one age apart. A device repeats if it holds enough of its pilot's strength.
    """

    name = "stalest_first"

    first_db: float = parameter(5.0, "Target SNR at min_age_blocks, in dB.", low=-60, high=60, scale=8)
    rise_db: float = parameter(2.2, "Its rise in each further block, in dB.", low=0, high=30, scale=2)
    jitter_db: float = parameter(28.0, "Range of its random part, in dB.", low=0, high=60, scale=6)
    least_share: float = parameter(0.425, "Share of the pilot at which it repeats.", low=0, high=1, scale=0.1)

    def prepare(self, scenario: Scenario, cell: Cell) -> float:
        return scenario.min_age_blocks if scenario.persistent else 0.0

    def power(self, ue: UE) -> Array:
        overdue = jnp.maximum(jnp.asarray(ue.age, float) - ue.tables, 0)
        target_db = self.first_db + self.rise_db * overdue + self.jitter_db * ue.luck
        return from_db(jnp.minimum(target_db - 10 * jnp.log10(ue.gain), 0))

    def repeat(self, ue: UE, heard: Heard) -> Array:
        return heard.above(heard.own, self.least_share * (heard.total - heard.interference))
