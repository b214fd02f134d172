"""`collisions`: what becomes of n freshly drawn UEs on one pilot, with no retries."""

import dataclasses
import math
import threading
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.backend import compiling, devices, draws
from jaxra.backend.budget import MAX_BATCH_BYTES
from jaxra.backend.indexing import sum_by
from jaxra.docstrings import explained
from jaxra.engine import block, station
from jaxra.engine.checks import checked_setting, entry_point, prepare
from jaxra.engine.randomness import Noise, draw_ambient
from jaxra.engine.senders import fresh_senders, neighbour_level
from jaxra.engine.table import Fate
from jaxra.errors import InputError, warn
from jaxra.io.display import TextTable
from jaxra.io.writing import JsonObject
from jaxra.model.cell import Cell
from jaxra.model.channel.ues import UEs, draw_now
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import check_number
from jaxra.results import provenance, summary
from jaxra.results.estimates import Estimate, binomial, normal
from jaxra.results.metrics import ByContenders
from jaxra.rules.protocol import Protocol
from jaxra.run import relevance, warnings
from jaxra.run.batch import unsound
from jaxra.run.job import RunOptions

DEFAULT_TRIALS = 100_000
USUAL_CONTENDERS = range(1, 11)
_SENDERS = 16_384
_PILOT_ANTENNAS = 2**22
_MATRIX_BYTES = 2**28


@explained
@dataclasses.dataclass(frozen=True, repr=False)
class Collisions(ByContenders):
    """The outcomes of single collisions, for each number of contenders."""

    protocol: Protocol
    """The protocol that was run."""
    scenario: Scenario
    """The scenario that the UEs were drawn from."""
    seed: int
    """The seed of all random numbers."""
    engine: str
    """`reduced` or `antenna`."""
    admitted: Estimate = dataclasses.field(default_factory=lambda: Estimate(*[math.nan] * 4))
    """The mean number of the n UEs that step 3 admits. It heeds `min_sinr_db` and a protocol's own step 3."""

    def heading(self, protocols: Sequence[Protocol]) -> str:
        """What was run, for a table that holds these protocols."""
        subjects = summary.subjects([Setting(each, self.scenario) for each in protocols])
        return f"{subjects}\n{self.num_samples[0]} collisions of each size; seed {self.seed}"

    def table(self) -> TextTable:
        return dataclasses.replace(super().table(), title=self.heading([self.protocol]))

    def numbers(self) -> TextTable:
        table = super().numbers()
        rows = [[*row, self.admitted[index]] for index, row in enumerate(table.rows)]
        return TextTable([*table.header, "admitted"], rows)

    def to_dict(self) -> JsonObject:
        """The whole result, as strict JSON values."""
        measured = {name: value for name, value in vars(self).items() if name not in ("protocol", "scenario")}
        return provenance.to_json(provenance.origin(self.protocol, self.scenario) | measured)


@entry_point
def collisions(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    contenders: Iterable[int] = USUAL_CONTENDERS,
    num_trials: int = DEFAULT_TRIALS,
    seed: int = 0,
    engine: str | None = None,
) -> Collisions:
    """The chance that exactly one, none or several of n fresh UEs on a pilot repeat it.

    Inside the retry loop the contenders are weaker than fresh UEs: `Result.by_contenders` has that view.

    Args:
        contenders: the values of n, each at most 16384; by default 1 to 10.
        num_trials: independent collisions for each n.

    Examples:
        >>> found = jaxra.collisions(jaxra.ACBPC(), contenders=[2, 10])
        >>> found.resolved.value.round(1).tolist()
        [0.5, 0.4]
    """
    return collide_each(
        [protocol], scenario, contenders, RunOptions(seed=seed, engine=engine, num_trials=num_trials)
    )[0]


def collide_each(
    protocols: Sequence[Protocol], scenario: Scenario | None, contenders: Iterable[int], settings: RunOptions
) -> list[Collisions]:
    """`collisions` for several protocols. A parameter that acts on any of them gets no warning."""
    given = contenders if isinstance(contenders, Iterable) else [contenders]
    sizes = [check_number("contenders", size, 1, _SENDERS, whole=True) for size in given]
    if not sizes:
        raise InputError("contenders is empty")
    subjects = [checked_setting(each, scenario) for each in protocols]
    for each in subjects:
        each.scenario.network.check_single("collisions")
    runs = [_measure(*each, sizes, settings) for each in subjects]
    warn(*relevance.messages(assessed for _, assessed in runs))
    return [result for result, _ in runs]


def _measure(
    protocol: Protocol, scenario: Scenario, sizes: list[int], settings: RunOptions
) -> tuple[Collisions, relevance.Relevance]:
    engine = scenario.network.choose_engine(settings.engine)
    total = settings.num_trials or DEFAULT_TRIALS
    footprint = scenario.network.footprint(engine)
    per_trial = footprint.pilots * max(footprint.antennas, footprint.links)
    if 16 * per_trial > MAX_BATCH_BYTES:
        raise InputError("num_pilots × num_antennas is too large to fit in memory with engine=antenna")
    room = max(1, min(2048, _PILOT_ANTENNAS // per_trial, _MATRIX_BYTES // max(footprint.bytes_per_trial, 1)))
    if footprint.bytes_per_sender * _SENDERS + footprint.bytes_per_trial > MAX_BATCH_BYTES:
        raise InputError("num_pilots × num_antennas is too large to fit in memory with this receiver")
    protocol, cell = prepare(protocol, scenario, engine)

    warn(*warnings.of_network(protocol, scenario, cell), subject=protocol.name)
    if protocol.initial_state(cell.tables) is not None:
        warn(
            f"{protocol.name}: in single collisions the BS keeps the state of an empty cell, whatever the "
            "load; simulate's by_contenders shows collisions under load"
        )

    def outcomes(size: int) -> np.ndarray:
        """Collisions that no, one and several UEs repeated, and Σ n and Σ n² of those admitted."""
        sums = np.zeros(5)
        per_call = min(_SENDERS // size, room)
        for call in range(math.ceil(total / per_call)):
            if stop.is_set():
                break
            wanted = min(per_call, total - call * per_call)
            ues = draw_now(draws.from_integers(settings.seed, size, call, 0), cell.source, wanted * size)
            seed = draws.from_integers(settings.seed, size, call, 1)
            *counts, fault = compiling.call_rules(
                _collide, seed, protocol, cell, ues, np.int32(size), room=room
            )
            if fault:
                raise unsound(protocol, int(fault))
            repeaters, admitted = (np.asarray(count, int)[:wanted] for count in counts)
            sums += [*np.bincount(np.minimum(repeaters, 2), minlength=3), admitted.sum(), admitted @ admitted]
        return sums

    stop = threading.Event()
    *shares, mean, square = np.array(list(devices.spread(outcomes, sizes, stop))).T / total
    nobody, one, several = (binomial(share, total) for share in shares)
    at_most_one = np.array_equal(mean, square)
    result = Collisions(
        contenders=np.array(sizes),
        num_samples=np.full(len(sizes), total),
        resolved=one,
        nobody_repeated=nobody,
        several_repeated=several,
        protocol=protocol,
        scenario=scenario,
        seed=settings.seed,
        engine=engine,
        admitted=binomial(mean, total) if at_most_one else normal(mean, np.sqrt((square - mean**2) / total)),
    )
    return result, relevance.assess(protocol, scenario, cell, retries=False)


def _collide(
    seed: draws.Seed, protocol: Protocol, cell: Cell, chunk: UEs, size: Array, *, room: int
) -> tuple[Array, Array, Array]:
    """Put `size` UEs on the first pilot of each of up to `room` trials, and count repeats and admissions."""
    trial = jnp.arange(_SENDERS, dtype=jnp.int32) // size
    active = trial < room
    trial = jnp.minimum(trial, room - 1)
    ues = jax.tree.map(lambda column: column[:_SENDERS], chunk)
    noise = Noise.draw(seed, _SENDERS, cell.num_pilots)
    senders = fresh_senders(protocol, cell, ues, trial, noise)._replace(active=active)
    state = station.initial_state(protocol, cell, room)
    around = block.Surroundings(draw_ambient(seed, cell, room), neighbour_level(protocol, cell, state), state)
    outcome = block.resolve(protocol, cell, senders, noise, around).outcome
    of_repeat = Fate.BAD_REPEAT.value * ~outcome.sound.all()
    fault = jnp.where((outcome.power >= 0).all(), of_repeat, Fate.BAD_POWER.value)
    return outcome.repeaters[:, 0], sum_by(trial, outcome.admitted, room), fault
