"""Many settings at once: each run is that of `simulate`, whatever its companions."""

import dataclasses
import weakref
from unittest import mock

import jax.numpy as jnp
import pytest
from support import repeats_exactly

import jaxra
from jaxra import Scenario
from jaxra.backend import devices, forms
from jaxra.backend.tracing import TraceCache
from jaxra.run import cohort, many
from jaxra.run.batch import Batch
from jaxra.run.job import CommonUEs, RunOptions
from jaxra.run.point import Point, Running
from jaxra.studies.tuning.short_runs import ShortRuns

SHORT = RunOptions(seed=3, num_trials=4, num_blocks=100, warmup_blocks=150)
LIGHT = Scenario(num_ues=4000)


@pytest.fixture
def cohorts(monkeypatch):
    """The accelerator's forms, and the members of each cohort that runs."""
    together = mock.Mock(wraps=cohort.run_together)
    monkeypatch.setattr(cohort, "run_together", together)
    monkeypatch.setattr(cohort, "_NEARLY_FREE_SHARE", 0)  # on a CPU, no place is free
    with forms.use(forms.ACCELERATOR):
        yield lambda: [call.args[0] for call in together.call_args_list]


def assert_each_is_as_alone(points):
    for point, run in zip(points, many.run_all(points), strict=True):
        alone = Running(point).finish()
        assert run.result.counts == alone.result.counts
        assert run.result.delay_distribution.cdf == alone.result.delay_distribution.cdf
        assert run.result.energy.value == pytest.approx(alone.result.energy.value, rel=1e-5)
        assert (run.result.blocks_simulated, run.warnings) == (alone.result.blocks_simulated, alone.warnings)


@repeats_exactly
def test_runs_on_a_cpu_are_as_alone_whether_or_not_they_share_their_ues():
    others = [{}, {"num_blocks": 90}, {"warmup_blocks": 140}, {"num_trials": 3}, {"seed": 4}, {"seed": 4}]
    points = [
        Point(jaxra.ACBPC(target_snr_db=level), LIGHT, dataclasses.replace(SHORT, **changes))
        for level, changes in enumerate([{}, *others])
    ]
    points.append(dataclasses.replace(points[-1], scenario=LIGHT.replace(shadowing_db=4)))
    assert_each_is_as_alone(points)


def test_points_with_one_scenario_and_seed_draw_their_ues_once(monkeypatch):
    drawn, recall = [], CommonUEs.recall
    monkeypatch.setattr(
        CommonUEs, "recall", lambda self, scan, draw: recall(self, scan, lambda: drawn.append(scan) or draw())
    )
    monkeypatch.setattr(devices, "num_cores", lambda: 2)
    many.run_all([Point(jaxra.ACBPC(target_snr_db=level), LIGHT, SHORT) for level in range(16)])
    assert 3 <= len(drawn) <= 4 * len(set(drawn)) < 16 * 3  # the first four run at the same time


@repeats_exactly
@pytest.mark.slow
def test_floats_attempts_loads_seeds_and_lengths_differ_within_one_cohort(cohorts):
    settings = [
        (0, {}, {}),
        (5, {"max_attempts": 2}, {"seed": 4}),
        (0, {"num_ues": 3500, "shadowing_db": 4}, {"num_blocks": 300, "warmup_blocks": 20}),
        (-5, {}, {"start": "overload", "num_trials": 3}),
    ]
    points = [
        Point(jaxra.ACBPC(target_snr_db=level), LIGHT.replace(**cell), dataclasses.replace(SHORT, **run))
        for level, cell, run in settings
    ]
    goes_on_alone = dataclasses.replace(SHORT, num_blocks=None, target_stderr=0.0004)
    points.append(Point(jaxra.ACBPC(), LIGHT, goes_on_alone, plan=SHORT.plan(jaxra.ACBPC(), LIGHT)[1]))
    assert_each_is_as_alone(points)
    (members,) = cohorts()
    assert [member.is_void for member in members] == [False] * 5
    assert members[-1].sums.num_blocks > members[-1].schedule.num_blocks


@repeats_exactly
@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        (Scenario(num_ues=300, burst_blocks=20), RunOptions(num_trials=2)),
        (Scenario(num_ues=200, activation_probability=0.05, persistent=True), SHORT),
        (LIGHT.replace(neighbours="cells", receiver="zf"), dataclasses.replace(SHORT, num_trials=2)),
    ],
    ids=["a burst", "devices", "seven cells"],
)
def test_a_cohort_takes_other_traffic_and_networks(scenario, settings, cohorts):
    assert_each_is_as_alone([Point(jaxra.SUCRe(bias=bias), scenario, settings) for bias in (9, -1, -20, -80)])
    assert [member.is_void for member in cohorts()[-1]] == [False] * 4


def test_on_an_accelerator_all_cohorts_of_a_search_have_one_large_program():
    with forms.use(forms.ACCELERATOR):
        point = ShortRuns(jaxra.SUCRe(), Scenario(), TraceCache()).point(
            jaxra.SUCRe(), Scenario(), effort=1, seed=0
        )
        trials = Running(point).trials
        member = cohort.Member(trials.job, trials.schedule)
    most = cohort.most_members(trials.job)
    assert most >= 16
    assert {cohort._places_for([member] * count) for count in range(4, most + 1)} == {most}
    assert len(trials.job.plan.widths(member.shape)) == 1


class Patient(jaxra.Baseline):
    wait: float = 2.0

    def choose_wait(self, ue, setback):
        return jnp.sqrt(self.wait) ** 2


@repeats_exactly
@pytest.mark.slow
def test_members_that_overflow_or_are_unsound_spoil_no_other(cohorts):
    once_more = LIGHT.replace(num_ues=200, max_attempts=2)
    longer = dataclasses.replace(SHORT, warmup_blocks=500, num_blocks=500)
    waits = (2.5, -1.0, 300.5, 310.5, 320.5, 330.5)
    points = {wait: Point(Patient(wait=wait), once_more, longer) for wait in waits}
    outcomes = {}
    many.run_each(points, outcomes.__setitem__)
    first, *_, roomier = cohorts()
    assert [member.is_void for member in first] == [False] + [True] * 5
    assert [member.is_void for member in roomier] == [False] * 4
    assert "choose_wait or hold_back rule gave NaN" in str(outcomes.pop(-1.0))
    for wait, run in outcomes.items():
        alone = Running(points[wait]).finish().result
        assert (run.result.counts, run.result.delay_p999_ms) == (alone.counts, alone.delay_p999_ms)


@pytest.mark.parametrize(("form", "most_alive"), [(forms.CPU, 8), (forms.ACCELERATOR, 12)])
@pytest.mark.slow_but_first
def test_only_a_few_batches_are_alive_however_many_points_run(form, most_alive, monkeypatch):
    batches, alive, add_to = weakref.WeakSet(), [], Batch.add_to
    monkeypatch.setattr(Batch, "add_to", lambda batch, sums: (batches.add(batch), add_to(batch, sums)))
    monkeypatch.setattr(devices, "num_cores", lambda: 2)
    monkeypatch.setattr(cohort, "most_members", lambda *_: 4 if form == forms.ACCELERATOR else 1)
    points = {seed: Point(jaxra.ACBPC(), LIGHT, dataclasses.replace(SHORT, seed=seed)) for seed in range(40)}
    with forms.use(form):
        many.run_each(points, lambda *_: alive.append(len(batches)))
    assert len(alive) == 40
    assert 0 < max(alive) <= most_alive
