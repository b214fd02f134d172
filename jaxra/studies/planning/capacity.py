"""`capacity`: the largest number of UEs that meets some limits."""

import dataclasses
import math
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from tqdm import tqdm

from jaxra.backend import devices
from jaxra.engine.checks import check_arguments, entry_point
from jaxra.errors import InputError, warn
from jaxra.model.declarations import MAX_UES
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import check_kind, check_names, check_number, listed_names, specs
from jaxra.results.result import check_measured
from jaxra.rules.protocol import Protocol
from jaxra.run import relevance
from jaxra.run.job import RunOptions
from jaxra.studies.planning.answers import Capacities, Capacity
from jaxra.studies.planning.loads import Limit, Loads, limits_of
from jaxra.studies.planning.search import FoundLoad, LoadSearch, Probe
from jaxra.studies.sweeping import execution, grid

_FIRST_LOAD = 0.5
_HEAVIEST_LOAD = 20
"""The heaviest load to try, in arrivals per pilot and block. The first guess is in that unit too."""
_ROOM_ABOVE_GUESS = 10
_LEAST_BARRING_FACTOR = 1e-3
"""The floor on the barring factor, which keeps the loads to try finite where nobody gets through."""
_MOST_TUNINGS = 4
_SUSPECT_USE = 1.3
_SECOND_LOOK = 8
"""The factor on the trials of a run from overload that uses `_SUSPECT_USE` of a limit, but not surely."""


@entry_point
def capacity(
    protocols: grid.Protocols,
    scenario: Scenario | None = None,
    *,
    max_failure: float | None = None,
    limits: Mapping[str, float] | None = None,
    precision: float = 0.02,
    max_ues: int | None = None,
    params: Sequence[str] | None = None,
    over: Mapping[str, Iterable[object]] | None = None,
    seed: int = 0,
    engine: str | None = None,
    progress: bool = False,
) -> Capacity | Capacities:
    """Find the largest `num_ues` that meets the limits. The scenario's own, if set, is the first guess.

    Args:
        protocols: one protocol, a list, or a mapping from labels to protocols.
        max_failure: a limit on the failure probability; among devices, on the share of packets lost.
        limits: the most that each of these metrics may be; the least, for those that are better when high.
        precision: the half-width of the 95% interval to reach, as a share of the answer.
        max_ues: the largest load to try; by default one that brings 20 UEs to each pilot in a block.
        params: parameters to tune at each load that the search comes to. A protocol takes those that it has.
        over: the values of other parameters, by their names. Each combination gets an answer.

    Returns:
        A `Capacity` for one protocol without `over`, and else a list of them that prints as one table.

    Warns:
        JaxraWarning: if no load meets the limits, if every load does, or if the cell has two regimes.

    Examples:
        >>> scenario = jaxra.Scenario(max_attempts=1)
        >>> found = jaxra.capacity(jaxra.Baseline(), scenario, max_failure=0.5)
        >>> round(found.num_ues.value, -3)
        7000.0
    """
    first = next(iter(grid.labelled(protocols).values()))
    scenario = check_arguments(first, scenario)
    params = listed_names("params", params or ())
    check_kind("over", over, Mapping | None, "a mapping from names to their values")
    if "num_ues" in (*(over or {}), *params):
        raise InputError("num_ues is what capacity finds, so it can be neither swept nor tuned")
    settings = RunOptions(seed=seed, engine=engine, target_stderr=1)
    points = grid.make_grid(protocols, scenario.replace(num_ues=1), settings, over or {})
    if "persistent" in points.scenario_axes:
        raise InputError("persistent changes what a limit on failure counts, so it cannot be swept here")
    question = _Question(
        limits=limits_of(max_failure, limits, scenario),
        precision=check_number("precision", precision, 0.001, 0.5),
        max_ues=None if max_ues is None else check_number("max_ues", max_ues, 1, MAX_UES, whole=True),
        guess=scenario.num_ues if "num_ues" in scenario.given() else None,
        params=params,
        settings=settings,
    )
    known = {name for point in points.points for name in (*specs(point.protocol), *specs(Scenario))}
    check_names(question.params, known, "these protocols")
    for point in points.points:
        if not point.scenario.traffic.reads_num_ues or not point.scenario.traffic.rates().any():
            raise InputError("capacity sets num_ues, which has no effect under this load")
        check_measured([limit.metric for limit in question.limits], point.scenario, point.protocol)

    bar = tqdm(total=len(points.points), desc="capacity", unit=" searches", leave=False, disable=not progress)
    inquiries = [
        _Inquiry(question=question, point=point, label=label, place=place, bar=bar)
        for (label, place), point in zip(points.labels(), points.points, strict=True)
    ]
    answers: dict[int, _Answer] = {}

    def keep(index: int, answer: _Answer) -> None:
        answers[index] = answer
        bar.update()

    with bar:
        execution.run_tasks(
            dict(enumerate(inquiries)),
            lambda inquiry, cancel: dataclasses.replace(inquiry, cancel=cancel).answer(),
            keep,
        )
    found = [answers[index].capacity for index in sorted(answers)]
    warn(*relevance.messages(answers[index].assessed for index in sorted(answers)))
    warn(*(note for each in found for note in each.warnings))
    return found[0] if isinstance(protocols, Protocol) and not over else Capacities(found)


class _Answer(NamedTuple):
    """One search's capacity, and which settings acted in the run nearest to it."""

    capacity: Capacity
    assessed: relevance.Relevance


class _Question(NamedTuple):
    """The arguments of `capacity` that hold for every protocol and point."""

    limits: list[Limit]
    precision: float
    max_ues: int | None
    guess: int | None
    params: list[str]
    settings: RunOptions

    def loads_to_try(self, scenario: Scenario) -> tuple[int, int]:
        """The first load to try, and the largest."""
        of_one_ue = scenario.replace(num_ues=1, background_ues=None).traffic.rates().max()
        past_barring = of_one_ue * max(scenario.access.lowest_barring_factor, _LEAST_BARRING_FACTOR)
        one_for_each_pilot = scenario.num_pilots / past_barring
        guess = self.guess or math.ceil(min(_FIRST_LOAD * one_for_each_pilot, MAX_UES))
        heaviest = max(_HEAVIEST_LOAD * one_for_each_pilot, _ROOM_ABOVE_GUESS * guess)
        return guess, self.max_ues or math.ceil(min(heaviest, MAX_UES))


@dataclasses.dataclass(frozen=True)
class _Inquiry:
    """The question for one protocol at one point."""

    question: _Question
    point: grid.Point
    label: str
    place: dict[str, object]
    """The value of each swept parameter."""
    bar: tqdm
    cancel: threading.Event | None = None

    def answer(self) -> _Answer:
        question = self.question
        protocol = self.point.protocol
        scenario = self.point.scenario
        guess, most = question.loads_to_try(scenario)
        loads, found = self._search(protocol, scenario, question.settings, guess=guess, most=most)
        names = [name for name in question.params if name in Setting(protocol, scenario).specs]
        notes: list[str] = []
        if names:
            loads, found, notes = self._tuned(loads, found, names, guess=guess, most=most)
        recovering = self._from_overload(loads, found)
        near = loads.nearest(found.load.value)
        notes += self._warnings(found, recovering)
        where = ", ".join([self.label, *(f"{name}={value}" for name, value in self.place.items())])
        settled = [note for note in near.warnings if note not in near.unsettled or recovering is None]
        found_capacity = Capacity(
            num_ues=found.load,
            binding_limit=None if found.binding is None else question.limits[found.binding].metric,
            num_ues_from_overload=recovering and recovering.load,
            limits=dict(question.limits),
            protocol=loads.protocol,
            scenario=loads.scenario.replace(num_ues=max(int(found.load.value), 1)),
            label=self.label,
            point=self.place,
            params=Setting(loads.protocol, loads.scenario).values(names),
            result=near.result,
            seed=question.settings.seed,
            warnings=(
                *(f"{where}: {note}" for note in notes),
                *(settled if 0 < found.load.high < math.inf else ()),
            ),
        )
        return _Answer(found_capacity, near.relevance)

    def _search(
        self, protocol: Protocol, scenario: Scenario, settings: RunOptions, *, guess: int, most: int
    ) -> tuple[Loads, FoundLoad]:
        question = self.question
        loads = self._loads(protocol, scenario, settings)
        has_floor = any(limit.is_floor for limit in question.limits)
        return loads, LoadSearch(loads, question.precision, most, may_improve_with_load=has_floor).run(guess)

    def _loads(self, protocol: Protocol, scenario: Scenario, settings: RunOptions) -> Loads:
        return Loads(
            protocol,
            scenario,
            limits=self.question.limits,
            settings=settings,
            on_run=lambda load: self.bar.set_postfix_str(f"{self.label} at {load} UEs"),
            cancel=self.cancel,
        )

    def _tuned(
        self, loads: Loads, found: FoundLoad, names: list[str], *, guess: int, most: int
    ) -> tuple[Loads, FoundLoad, list[str]]:
        """Tune just past the answer and search again, until the answer no longer moves."""
        # The tuner is slow to import.
        from jaxra.studies.tuning.methods import TuningOptions
        from jaxra.studies.tuning.tuner import tune_quietly

        question = self.question
        notes: list[str] = []
        for number in range(1, _MOST_TUNINGS + 1):
            if found.binding is None:
                break
            binding = question.limits[found.binding]
            load = math.ceil(found.load.high * (1 + question.precision)) or guess
            self.bar.set_postfix_str(f"tuning {self.label} at {load} UEs")
            options = TuningOptions(
                params=names,
                objective=binding.metric,
                caps={x.metric: x.bound for x in question.limits if x != binding},
                seed=question.settings.seed,
            )
            at_load = loads.scenario.replace(num_ues=load)
            tuned = tune_quietly(loads.protocol, at_load, options, cancel=devices.EventWithin(self.cancel))
            fresh = dataclasses.replace(question.settings, seed=question.settings.seed + number)
            again, better = self._search(tuned.protocol, tuned.scenario, fresh, guess=load, most=most)
            if better.load.value <= found.load.value:
                break
            has_moved = better.load.low > found.load.high
            loads = again
            found = better
            notes = [gap.warning for gap in tuned.model_gaps]
            if not has_moved:
                break
        else:
            notes.append(
                f"the answer still rose in tuning number {_MOST_TUNINGS}; start from the tuned values"
            )
        return loads, found, notes

    def _from_overload(self, loads: Loads, found: FoundLoad) -> FoundLoad | None:
        """The load from which the cell recovers, if that is surely a smaller one."""
        load = int(found.load.low)
        if not (load and loads.scenario.traffic.has_pool):
            return None
        overloaded = dataclasses.replace(self.question.settings, start="overload")
        jammed = self._loads(loads.protocol, loads.scenario, overloaded)
        jammed.plans = loads.plans
        probe = Probe(load, jammed(load, 1))
        if not probe.misses_one and any(use.value > _SUSPECT_USE for use in probe.used):
            probe = Probe(load, jammed(load, _SECOND_LOOK))  # only some trials may have stayed in overload
        if not probe.misses_one:
            return None
        recovering = LoadSearch(jammed, self.question.precision, load).run(load)
        return recovering if recovering.load.high < found.load.low else None

    def _warnings(self, found: FoundLoad, recovering: FoundLoad | None) -> list[str]:
        load = found.load
        if found.binding is None:
            return [f"every load up to {load.value:.0f} UEs meets the limits; raise max_ues to look further"]
        if not load.high:
            limit = self.question.limits[found.binding]
            cause = "some UEs may be too weak ever to be decoded"
            if self.point.scenario.persistent:
                cause += ", or a queue may drop packets before their turn"
            return [f"no load meets {limit}, not even a single UE; {cause}"]
        notes = []
        if not found.is_precise:
            notes.append(
                "the metric stays near its limit over a range of loads, so precision was not reached"
            )
        if recovering is not None:
            notes.append(
                f"two regimes: from an empty start the cell holds {load.value:.0f} UEs for a run's length, "
                f"but it recovers from overload only up to {recovering.load.value:.0f}"
            )
        return notes
