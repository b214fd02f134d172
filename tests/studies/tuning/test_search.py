"""The search alone, on closed forms with noise. Nothing here runs the simulator."""

import functools

import numpy as np
import optax
import pytest

from jaxra.studies.tuning.search.box import Box
from jaxra.studies.tuning.search.judging import Judge, Rank, Reading
from jaxra.studies.tuning.search.valleys import Descent, Evolution, Slopes
from jaxra.studies.tuning.search.whole_range import SearchSchedule, search

pytestmark = pytest.mark.quick
NOISE = 0.003


class ClosedForm:
    """The objective is the worst of the function's values. With a cap, its last value is the capped one."""

    def __init__(self, function, *, noise=NOISE, cap=None):
        self.function = function
        self.noise = noise
        self.cap = cap
        self.asked = []

    def measure(self, settings, *, effort, seed):
        rng = np.random.default_rng(seed)
        self.asked += [(setting, effort, seed) for setting in settings]
        stderr = self.noise / np.sqrt(effort)
        exact = (np.atleast_1d(self.function(*setting)) for setting in settings)
        return [Reading(rng.normal(values, stderr), np.full(values.shape, stderr)) for values in exact]

    def rank(self, values):
        values = np.nan_to_num(values, nan=np.inf)
        if self.cap is None:
            return Rank(0.0, values.max())
        return Rank(max(values[-1] - self.cap, 0.0), values[:-1].max())


def box_of(start, *, low=-10, high=10, num_wholes=0, top_rung=10):
    start = np.array(start, float)
    is_real = np.arange(start.size) < start.size - num_wholes
    return Box(
        start=start,
        default=start,
        low=np.where(is_real, low, 1),
        high=np.where(is_real, high, 32),
        scale=np.full(start.size, 3.0),
        is_real=is_real,
        top_rung=np.full(start.size, top_rung),
    )


def schedule_of(box, **changes):
    return SearchSchedule(**{"box": box, "evolves": True, "num_steps": 5 + 5 * box.num_floats} | changes)


def evolved(problem, box, seed=0, **changes):
    judge = Judge(problem, box, np.random.default_rng(seed))
    return search(judge, schedule_of(box, **changes), functools.partial(Evolution, judge))


def two_valleys(x, y):
    """A broad one of 0.5 around the origin, and one of 0.4 far from it."""
    return 0.7 - 0.2 * np.exp(-(x**2 + y**2) / 8) - 0.3 * np.exp(-((x - 5) ** 2 + (y + 4) ** 2) / 12)


def test_the_deeper_valley_is_found_from_the_floor_of_the_other():
    found = [evolved(ClosedForm(two_valleys), box_of([0, 0]), seed) for seed in range(20)]
    assert sum(two_valleys(*each.setting) < 0.4 + NOISE for each in found) >= 18
    assert all(np.array_equal(each.path.values[-1], each.setting) for each in found)


def test_floats_and_a_whole_number_that_only_pay_together():
    def ridge(x, n):
        return 0.5 + 0.02 * (x - 4 * np.log(n / 10)) ** 2 + 0.05 * abs(np.log(n / 3))

    found = [evolved(ClosedForm(ridge), box_of([0, 10], num_wholes=1), seed) for seed in range(20)]
    assert sum(ridge(*each.setting) < 0.5 + 2 * NOISE for each in found) >= 17


@pytest.mark.parametrize("start", [-9e4, -300, 2e4])
def test_a_narrow_valley_in_a_huge_range_is_found_from_far_away(start):
    def dip(x):
        return 1 - 0.5 / (1 + (np.arcsinh(x / 3) + 1) ** 2)

    assert dip(*evolved(ClosedForm(dip), box_of([start], low=-1e5, high=1e5)).setting) < 0.51


def test_the_edge_of_a_cliff_is_reached():
    def slope_to_a_cliff(x, n):
        return 1.0 if x > 2 else 0.8 + 0.02 * n + 0.04 * np.log1p(2 - x)

    found = [evolved(ClosedForm(slope_to_a_cliff), box_of([0, 10], num_wholes=1), seed) for seed in range(20)]
    assert max(slope_to_a_cliff(*each.setting) for each in found) < 0.82 + 2 * NOISE


def test_a_whole_number_climbs_past_its_ladder_only_while_that_pays():
    rising = ClosedForm(lambda n: abs(n - 19) / 20)
    assert evolved(rising, box_of([10], num_wholes=1)).setting == pytest.approx([19], abs=1)
    falling = ClosedForm(lambda n: n / 20)
    assert evolved(falling, box_of([10], num_wholes=1)).setting == [1]
    assert max(setting[0] for setting, *_ in falling.asked) == 10


def test_a_best_value_on_a_bound_is_reached_and_none_is_passed():
    problem = ClosedForm(lambda x, y: 0.03 * x + 0.01 * (y - 1) ** 2)
    assert evolved(problem, box_of([0, 0], low=-2, high=2)).setting[0] == -2
    assert np.abs([setting for setting, *_ in problem.asked]).max() == 2


def test_settings_that_cannot_run_are_passed_over():
    def holed(x, y):
        return np.nan if x > 2 or y < -1 else 0.02 * ((x - 1.5) ** 2 + y**2)

    assert holed(*evolved(ClosedForm(holed), box_of([0, 0])).setting) < NOISE


def test_the_best_setting_within_a_cap_is_found_with_the_way_to_safety():
    found = evolved(
        ClosedForm(lambda x, y: (1 + 0.05 * x + 0.01 * y**2, 0.5 - 0.05 * x), cap=0.6), box_of([5, 3])
    )
    assert found.setting[0] == pytest.approx(-2, abs=0.3)
    assert found.safer[0] > abs(found.safer[1])


def test_a_floor_that_only_the_caps_keep_from_winning_is_named():
    # The gradient knows nothing of the cap, as if it were biased.
    box = box_of(np.zeros(9))
    judge = Judge(
        ClosedForm(lambda *x: (np.mean(np.subtract(x, 1) ** 2), np.mean(x)), cap=0.9),
        box,
        np.random.default_rng(0),
    )
    descent = functools.partial(
        Descent,
        box,
        gradient_from=lambda _: lambda setting: Slopes(setting - 1, np.ones(9), 0.0),
        adam=optax.scale_by_adam(0.5),
        num_steps=40,
    )
    found = search(judge, schedule_of(box, evolves=False, num_steps=40), descent)
    assert np.array_equal(found.setting, box.start)
    assert found.over_the_caps == pytest.approx(np.ones(9), abs=0.02)


def test_a_race_pools_its_rounds_before_it_takes_the_worst():
    # In one round the worst of ten equal bins reads 0.015 too high, and so the unfair setting would win.
    def bins(x):
        return np.full(10, 0.5) if x else np.append(np.zeros(9), 0.511)

    wins = 0
    for seed in range(20):
        judge = Judge(ClosedForm(bins, noise=0.01), box_of([0]), np.random.default_rng(seed))
        wins += judge.race([np.zeros(1), np.ones(1)], [1] * 25)[-1][0].setting[0]
    assert wins >= 19


def test_the_race_has_fresh_seeds_and_keeps_a_start_that_nothing_beats():
    problem = ClosedForm(lambda x: 0.5 if x == 1.234 else 0.6)
    found = evolved(problem, box_of([1.234]))
    assert found.setting == [1.234] and found.doubt >= 0.99 * NOISE / np.sqrt(4 + 8 + 16)
    last_seed = problem.asked[-1][2]
    assert len([seed for *_, seed in problem.asked if seed == last_seed]) == 2


def test_the_doubt_covers_what_a_second_search_changes():
    def bowl(*x):
        return 0.5 + 0.01 * np.sum((np.array(x) - [4, -3, 2, 5]) ** 2)

    for steps, most_doubt in ((4, np.inf), (25, 0.01)):
        found = [
            evolved(ClosedForm(bowl), box_of([0] * 4), seed, num_steps=steps, care=steps / 25)
            for seed in range(12)
        ]
        values = np.array([bowl(*each.setting) for each in found])
        doubt = np.mean([each.doubt for each in found])
        assert np.abs(np.diff(values)).mean() / 2 < doubt < most_doubt


def test_weights_descend_under_more_than_one_whole_number():
    # Untrained, one attempt is best. Trained, ten are.
    target = np.linspace(-1, 1, 20)

    def loss(*setting):
        return 0.2 / setting[-1] + 0.005 * setting[-1] * np.sum((np.array(setting[:-1]) - target) ** 2)

    def slopes(setting):
        return Slopes(setting[:-1] - target, np.zeros(20), loss(*setting))

    box = box_of([*[0] * 20, 10], num_wholes=1)
    descended = []

    def gradient_from(setting):
        descended.append(setting[-1])
        return slopes

    descent = functools.partial(
        Descent, box, gradient_from=gradient_from, adam=optax.scale_by_adam(0.5), num_steps=80
    )
    judge = Judge(ClosedForm(loss, noise=1e-4), box, np.random.default_rng(0))
    found = search(judge, schedule_of(box, evolves=False, num_steps=80), descent)
    assert len(set(descended)) > 1 and found.setting[-1] >= 10
    assert found.setting[:-1] == pytest.approx(target, abs=0.02)


@pytest.mark.parametrize(("start", "num_wholes"), [([0, 0], 0), ([0, 0, 10], 1), ([0, 0, 0, 0, 10], 1)])
def test_a_schedule_foresees_its_cost(start, num_wholes):
    problem = ClosedForm(lambda *x: 0.01 * np.sum((np.array(x) - 3) ** 2))
    box = box_of(start, num_wholes=num_wholes)
    evolved(problem, box)
    foreseen = schedule_of(box).cost(of_measurement=lambda effort: effort, of_gradient=0)
    assert sum(effort for _, effort, _ in problem.asked) == pytest.approx(foreseen, rel=0.15)


def test_places_and_values_turn_into_each_other():
    rng = np.random.default_rng(0)
    for _ in range(20):
        low, start, high = np.sort(rng.standard_cauchy(3) * 10 ** rng.uniform(-2, 4))
        box = box_of([start], low=low, high=high)
        places = [0, *np.sort(rng.uniform(size=5)), 1]
        settings = [box.at_places(box.start, [place]) for place in places]
        assert settings[0] == [low] and settings[-1] == pytest.approx([high])
        assert np.ravel([box.places_of(each) for each in settings]) == pytest.approx(places, abs=1e-6)
