"""`collisions`: what becomes of n freshly drawn UEs on one pilot, with no retries."""

import dataclasses
import math
import threading
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.backend import compiling, devices, draws
from jaxra.engine import block
from jaxra.engine.pure import check_subjects, keyword_homes, prepare
from jaxra.errors import InputError
from jaxra.model.cell import PAGE, Cell, choose_engine, draw_page
from jaxra.model.rules import Protocol
from jaxra.model.scenario import Scenario
from jaxra.model.ues import UEs
from jaxra.parameters import check_number, redirect_keywords
from jaxra.results import provenance
from jaxra.results.estimates import binomial
from jaxra.results.result import ByContenders
from jaxra.run.batch import unsound
from jaxra.run.simulation import Settings
from jaxra.run.sizing import MAX_BATCH_BYTES

DEFAULT_TRIALS = 100_000
_SENDERS = PAGE // 4
_PILOT_ANTENNAS = 2**22


@dataclasses.dataclass(frozen=True, repr=False)
class Collisions(ByContenders):
    """What `collisions` returns."""

    protocol: Protocol
    scenario: Scenario
    seed: int
    engine: str

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON values."""
        measured = {name: value for name, value in vars(self).items() if name not in ("protocol", "scenario")}
        return provenance.to_json(provenance.origin(self.protocol, self.scenario) | measured)


@redirect_keywords(keyword_homes)
def collisions(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    contenders: Iterable[int] = range(1, 11),
    num_trials: int = DEFAULT_TRIALS,
    seed: int = 0,
    engine: str | None = None,
) -> Collisions:
    """The chance that exactly one, none or several of n fresh UEs on a pilot repeat it.

    Inside the retry loop the contenders are weaker than fresh UEs: `Result.by_contenders` has that view.

    Args:
        contenders: the values of n, each at most 16384.
        num_trials: independent collisions for each n.
    """
    scenario, settings = check_subjects(protocol, scenario), Settings(seed, engine, num_trials)
    given = contenders if isinstance(contenders, Iterable) else [contenders]
    sizes = [check_number("contenders", size, 1, _SENDERS, whole=True) for size in given]
    if not sizes:
        raise InputError("contenders is empty")
    engine, total = choose_engine(scenario, engine), settings.num_trials or DEFAULT_TRIALS
    per_trial = scenario.num_pilots * (scenario.num_antennas if engine == "antenna" else 1)
    if 16 * per_trial > MAX_BATCH_BYTES:
        raise InputError("num_pilots × num_antennas is too large to fit in memory with engine=antenna")
    room = max(1, min(2048, _PILOT_ANTENNAS // per_trial))
    protocol, cell = prepare(protocol, scenario, engine)

    def outcomes(size: int) -> np.ndarray:
        counts, per_call = np.zeros(3), min(_SENDERS // size, room)
        for call in range(math.ceil(total / per_call)):
            if stop.is_set():
                break
            wanted = min(per_call, total - call * per_call)
            ues = draw_page(draws.from_integers(settings.seed, size, call, 0), cell.source, wanted * size)
            seed = draws.from_integers(settings.seed, size, call, 1)
            repeaters, sound = compiling.call(_collide, seed, protocol, cell, ues, np.int32(size), room=room)
            if not sound:
                raise unsound(protocol)
            counts += np.bincount(np.minimum(np.asarray(repeaters)[:wanted], 2), minlength=3)
        return counts

    stop = threading.Event()
    shares = np.array(list(devices.spread(outcomes, sizes, stop))) / total
    nobody, one, several = (binomial(share, total) for share in shares.T)
    samples = np.full(len(sizes), total)
    return Collisions(
        np.array(sizes), samples, one, nobody, several, protocol, scenario, settings.seed, engine
    )


def _collide(
    seed: draws.Seed, protocol: Protocol, cell: Cell, page: UEs, size: Array, *, room: int
) -> tuple[Array, Array]:
    """Put `size` UEs on the first pilot of each of up to `room` trials, and count those that repeat."""
    trial = jnp.arange(_SENDERS, dtype=jnp.int32) // size
    active, trial = trial < room, jnp.minimum(trial, room - 1)
    ues = jax.tree.map(lambda column: column[:_SENDERS], page)
    senders = block.Senders(ues, trial, trial * cell.num_pilots, jnp.ones_like(trial), active)
    state = block.initial_state(protocol, cell, room)
    noise, ambient = block.draw_noise(seed, _SENDERS), block.draw_ambient(seed, cell, room)
    neighbours = block.neighbour_power(protocol, cell, state)
    outcome = block.resolve(protocol, cell, senders, noise, ambient, neighbours, state)
    return outcome.repeaters[:, 0], outcome.sound.all()
