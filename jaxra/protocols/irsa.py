"""Irregular repetition slotted ALOHA (Liva, 2011); with two copies for everyone it is CRDSA."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.backend.indexing import bin_of, stored, take
from jaxra.errors import InputError
from jaxra.io.lists import read_degrees
from jaxra.model.cell import Cell
from jaxra.model.scenario import Scenario
from jaxra.parameters import parameter
from jaxra.protocols.baseline import Baseline
from jaxra.rules.views import Contest, Verdict


class IRSA(Baseline):
    """A block is a frame, and its pilots are slots. A UE draws a degree d, and sends copies in d slots.

    Each copy names the slots of the others, so the BS cancels them all once it has decoded one.
    """

    name = "irsa"

    degrees: str = parameter("2:0.5,3:0.28,8:0.22", "Each number of copies, with its share. CRDSA is 2:1.")

    def __post_init__(self) -> None:
        read_degrees(given := self.degrees)
        if isinstance(given, Mapping):
            object.__setattr__(self, "degrees", ",".join(f"{d}:{share}" for d, share in given.items()))
        super().__post_init__()

    def prepare(self, scenario: Scenario, cell: Cell) -> None:
        if (most := max(read_degrees(self.degrees))) > cell.num_pilots:
            raise InputError(f"degrees has {most} copies, which need as many of num_pilots={cell.num_pilots}")

    def admit(self, contest: Contest) -> Verdict:
        shares = read_degrees(self.degrees)
        most = max(shares)
        edges = np.cumsum(list(shares.values()))[:-1]
        drawn = take(np.array(list(shares), np.int32), bin_of(contest.luck, edges))
        degree = jnp.where(contest.repeats, drawn, 0)
        sends = jnp.arange(most, dtype=jnp.int32)[:, None] < degree[None]
        slots = _distinct_slots(contest, most)
        return Verdict(degree, contest.decode(sends, slots), pilots=slots)


def _distinct_slots(contest: Contest, count: int) -> Array:
    """The UE's pilot and further ones of its trial, all different and uniform, [count, senders].

    Copy i picks among the τp − i slots that are left, and then steps over those of the earlier copies.
    """
    num_slots = contest.energy.shape[1]
    first = contest.trial * num_slots
    left = num_slots - np.arange(1, count, dtype=np.int32)[:, None]
    luck = contest.uniforms(max(count - 1, 1))[: count - 1]
    picks = jnp.minimum((luck * left.astype(luck.dtype)).astype(jnp.int32), left - 1)
    slots = stored(jnp.concatenate([(contest.pilot - first)[None], picks]))
    for earlier in reversed(range(count - 1)):
        steps_over = (np.arange(count)[:, None] > earlier) & (slots >= slots[earlier][None])
        slots = stored(slots + steps_over.astype(jnp.int32))
    return first[None] + slots
