"""Random access at an extra-large array, of which each UE sees only some subarrays.

The model follows the abstracts on SUCRe-XL and NOMA-XL, and claims none of those papers' numbers.
"""

import json

import jax.numpy as jnp
import numpy as np
from absl import app, flags
from jax import Array

import jaxra

ANTENNAS = 400
LENGTH_M = 40
PLACES = 200_000
SUBARRAYS = flags.DEFINE_integer("num_subarrays", 5, "Parts of the array.", lower_bound=1)
VISIBILITY = flags.DEFINE_float("visibility", 0.5, "Chance that a UE sees a subarray.", 0.001, 1)
NUM_UES = flags.DEFINE_integer("num_ues", 15_000, "Idle UEs, K0.", lower_bound=1)
MOST = flags.DEFINE_integer("most", 1, "Repeaters of a pilot that a subarray can decode.", lower_bound=1)
FORMAT = flags.DEFINE_enum("format", "table", ["table", "json"], "Output format.")
flags.register_validator(
    SUBARRAYS, lambda count: ANTENNAS % max(count, 1) == 0, f"It must divide {ANTENNAS}."
)


class SUCReXL(jaxra.CFSUCRe):
    """A UE counts every subarray that it sees, and is admitted if none of those has too many repeaters."""

    most: int = jaxra.parameter(1, "Repeaters of a pilot that a subarray can decode.", low=1)

    def natural_set(self, ue: jaxra.UE) -> Array:
        return ue.ap_gains > 0

    def separate(self, contest: jaxra.Contest, coverage: Array) -> jaxra.Verdict:
        claims = coverage & contest.repeats[:, None]
        counts = jnp.zeros((contest.energy.size, claims.shape[1]), int).at[contest.pilot].add(claims)
        is_crowded = claims & (counts[contest.pilot] > self.most)
        return jaxra.Verdict(contest.repeats, contest.repeats & ~is_crowded.any(axis=1))


def rate(ue: jaxra.UE, ending: jaxra.Ending) -> Array:
    """log2(1 + N Σ β) for a UE that is admitted, in bit/s/Hz."""
    return ending.admitted * jnp.log2(1 + ue.num_antennas * ue.gain)


def places(num_subarrays: int, visibility: float) -> jaxra.Population:
    """Places in front of the array that see some of it, with no path to the subarrays that they do not."""
    rng = np.random.default_rng(0)
    x_m, y_m = rng.uniform(0, 200, (PLACES, 1)), rng.uniform(10, 200, (PLACES, 1))
    centres_m = 100 + LENGTH_M * ((np.arange(num_subarrays) + 0.5) / num_subarrays - 0.5)
    distance_m = np.sqrt((x_m - centres_m) ** 2 + y_m**2 + 11**2)  # the array stands 11 m above the UEs
    gain_db = -38 * np.log10(distance_m / 224) + rng.normal(0, 10, (PLACES, 1))
    visible = rng.random(gain_db.shape) < visibility
    return jaxra.Population(ap_gain_db=np.where(visible, gain_db, -np.inf)[visible.any(axis=1)])


def main(_: list[str]) -> None:
    count = SUBARRAYS.value
    scenario = jaxra.Scenario(
        population=places(count, VISIBILITY.value),
        num_antennas=ANTENNAS // count,
        ap_power_mw=jaxra.Scenario().ue_power_mw / count,
        num_ues=NUM_UES.value,
    )
    result = jaxra.simulate(SUCReXL(most=MOST.value, serving_aps=count), scenario, scores={"rate": rate})
    print(json.dumps(result.to_dict()) if FORMAT.value == "json" else result)


if __name__ == "__main__":
    app.run(main)
