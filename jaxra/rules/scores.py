"""Scores: a user's own metrics, each a function of a UE and of how its packet ended."""

import dataclasses
import pickle
from collections.abc import Callable, Mapping
from typing import NamedTuple

import cloudpickle
import jax
from jax import Array
from jax.typing import ArrayLike

from jaxra.arrays import Number
from jaxra.docstrings import explained
from jaxra.rules.views import UE


@explained
@dataclasses.dataclass(frozen=True)
class Ending:
    """How a packet finished, for a score. Like a rule, a score gets arrays, so write it elementwise."""

    admitted: Array
    """Whether it was admitted. If not, the UE gave it up."""
    attempts: Array
    """The attempts that it made."""
    delay_blocks: Array
    """The blocks from its arrival to its end; 0 if it ended in the block in which it came."""
    delay_ms: Array
    """That time in ms, with the handshake if it was admitted."""
    energy: Array
    """Σ ρ τp over its pilots of step 1, as in the metric `energy`."""
    power: Array
    """The ρ of its last attempt, as a share of full power; 0 if it made none."""
    _sinr: Callable[[], Array]

    @property
    def sinr(self) -> Array:
        """Its SINR in step 3 of its last block, as `Contest.sinr` gives it; 0 if it did not send there."""
        return self._sinr()


Score = Callable[[UE, Ending], ArrayLike]


@dataclasses.dataclass(frozen=True, eq=False)
class Scores:
    """The scores of a run, by their names. They pickle even if one is a lambda, and so do their results."""

    functions: Mapping[str, Score]

    def __reduce__(self) -> tuple[Callable[[bytes], "Scores"], tuple[bytes]]:
        return _unpickled, (cloudpickle.dumps(self.functions),)


def _unpickled(functions: bytes) -> Scores:
    return Scores(pickle.loads(functions))


NO_SCORES = Scores({})


class ScoreInspection(NamedTuple):
    """What a dry run of one score found."""

    name: str
    digest: str
    """Of its operations and constants."""
    inputs: tuple[str, ...]
    """The inputs that it reads, by their names in the dry run."""
    mixes_ues: bool


@dataclasses.dataclass(frozen=True)
class InspectedScores:
    """Scores that equal any others which compute the same, so that only an edited one compiles anew."""

    functions: Mapping[str, Score] = dataclasses.field(compare=False)
    findings: tuple[ScoreInspection, ...]
    """Empty while `jit` is disabled."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scoring:
    """A run's scores, with the numbers that give an Ending its units."""

    scores: InspectedScores = dataclasses.field(metadata={"static": True})
    block_ms: Number
    pilot_length: Number
