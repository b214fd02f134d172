"""Two protocols in one cell."""

import json
import pickle

import jax
import numpy as np
import pytest
from support import assert_agrees, measured

import jaxra
from jaxra import ACBPC, Baseline, Scenario, SUCRe, mix
from jaxra.cli import main
from jaxra.engine import inspection
from jaxra.results import storing


class Coin(jaxra.Protocol):
    chance: float = jaxra.parameter(0.2, low=0, high=1, scale=0.4)

    def repeat(self, ue, heard):
        return ue.luck < self.chance


class FirstClassOnly(Baseline):
    def admit(self, contest):
        sends = contest.repeats & (contest.access_class == 0)
        return jaxra.Verdict(sends, contest.decode(sends))


class Muffled(Baseline):
    """Its step 3 differs from the usual one only for UEs louder than any that the dry run makes up."""

    most: float = 1e9

    def admit(self, contest):
        sends = contest.repeats & (contest.received_power < self.most)
        return jaxra.Verdict(sends, contest.decode(sends))


CROWD = Scenario(num_ues=30_000, max_attempts=1)


def test_each_side_fails_as_the_closed_form_says_along_a_sweep():
    # A UE that repeats gets in if nobody else does, among three on a pilot.
    shares = np.array([0.1, 0.6])
    study = jaxra.sweep(mix(Coin(), Baseline()), CROWD, other_share=shares, num_trials=32).isel(protocol=0)
    alone = np.exp(-3 * (0.2 * (1 - shares) + shares))
    parts = (study[f"failure_probability_by_side{end}"].values for end in ("", "_stderr", "_low", "_high"))
    assert_agrees(jaxra.Estimate(*parts), 1 - np.outer(alone, [0.2, 1]))
    assert study.other_failure.values.tolist() == study.failure_probability_by_side.values[:, 1].tolist()


@pytest.mark.parametrize(("first", "other"), [(1, 3), (4, 2)])
def test_each_side_has_its_own_attempts(first, other):
    # Lone UEs that repeat with the chance 0.2 fail n attempts with the chance 0.8ⁿ.
    lone = Scenario(num_ues=1000, num_pilots=4096, max_attempts=first, retry_probability=0.9)
    both = mix(Coin(), Coin(), other_max_attempts=other)
    result = jaxra.simulate(both, lone, num_trials=16, num_blocks=256, warmup_blocks=64)
    attempts = np.array([first, other])
    assert_agrees(result.by_side.failure_probability, 0.8**attempts)
    assert_agrees(result.by_side.mean_attempts, (1 - 0.8**attempts) / 0.2)
    assert result.attempts_histogram.value.size == attempts.max()
    assert result.attempts_histogram.value.sum() == pytest.approx(1)
    assert {"Failure, first side", "Failure, other side"} <= set(jaxra.tabulate([result]).header)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*ended on its bound")
def test_the_other_side_is_tuned_only_if_asked():
    rivals = {"coin": mix(Coin(), Coin(chance=0.9)), "plain": mix(Baseline(), Coin(chance=0.9))}
    found = jaxra.compare(rivals, CROWD.replace(max_attempts=3), budget=400_000, num_trials=8)
    for row in found.rankings[0].order:
        assert not any(name.startswith("other_") for name in row.params)
        assert (row.result.protocol.other_chance, row.result.protocol.other_max_attempts) == (0.9, 3)
        assert row.result.scenario.max_attempts == 1
        assert row.result.by_side.mean_attempts.value[1] > 2
    assert "Failure, other side" in str(found)
    assert all(each._tuned_with == {"max_attempts": 1} for each in found.rankings[0].protocols.values())
    asked = jaxra.tune(rivals["plain"], CROWD.replace(max_attempts=2), params=["other_max_attempts"])
    assert asked.params == {"other_max_attempts": 1} and asked.scenario.max_attempts == 2


def test_a_mix_that_was_tuned_before_its_sides_had_their_own_attempts_keeps_one_limit(tmp_path):
    parameters = {"protocol": {"other_share": 0.5, "other_devices": None}, "scenario": {"max_attempts": 3}}
    stored = {"format_version": 1, "protocol_class": "baseline+baseline", "parameters": parameters}
    (tmp_path / "mix.json").write_text(json.dumps(stored))
    assert jaxra.load_protocol(tmp_path / "mix.json").other_max_attempts == 3


@pytest.mark.parametrize(
    "protocol", [jaxra.LearnedNet(), jaxra.Hybrid(), ACBPC()], ids=lambda each: each.name
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*levels gain nothing")
def test_a_mix_with_everyone_on_one_side_is_that_side(protocol):
    alone = measured(protocol)
    for both in (mix(SUCRe(), protocol, share=1), mix(protocol, jaxra.Neural(), share=0)):
        result = measured(both)
        assert_agrees(result.failure_probability, alone.failure_probability)
        assert result.energy.value == pytest.approx(alone.energy.value, rel=0.03)


@pytest.mark.slow
def test_devices_that_learn_live_beside_legacy_ones():
    devices = Scenario(persistent=True, num_ues=8, activation_probability=0.3, backoff_window=4)
    table = jaxra.events(
        mix(Baseline(), jaxra.QALOHA(), num_devices=3), devices, num_trials=2, num_blocks=300
    )
    assert table.groupby(["trial", "ue"]).side.first().tolist() == [1, 1, 1, 0, 0, 0, 0, 0] * 2
    waits = table.groupby(["trial", "ue"]).block.diff()[table.attempt > 1]
    by_side = waits.groupby(table.side).max()
    assert (by_side[0], by_side[1]) == (4, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:other_chance ended on its bound")
def test_a_cheat_does_best_by_always_repeating():
    both = mix(Coin(), Coin(chance=0.7), share=0.05)
    tuned = jaxra.tune(both, CROWD, params=["other_chance"], objective="other_failure", num_trials=32)
    assert tuned.params["other_chance"] > 0.97


@pytest.mark.slow
def test_cell_free_protocols_mix():
    network = Scenario(num_aps=4, num_antennas=8, num_ues=3000)
    result = jaxra.simulate(mix(jaxra.CFSUCRe(), jaxra.CFSUCRe()), network, num_trials=16)
    assert_agrees(result.by_side.failure_probability[0], result.by_side.failure_probability[1])


def test_a_mix_is_stored_pickled_and_named_in_a_flag(tmp_path, capsys):
    both = mix(Coin(chance=0.3), jaxra.Neural(), share=0.25)
    jaxra.save_protocol(both, tmp_path / "both.json")
    assert jaxra.load_protocol(tmp_path / "both.json") == both == pickle.loads(pickle.dumps(both))
    assert main(["simulate", "--protocol=sucre+acbpc", "--other_target_snr_db=99"]) == 2
    assert "other_target_snr_db must be between" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: mix(SUCRe(), jaxra.SUCRIPA()), "steps 3 differ"),
        (lambda: mix(jaxra.SUCRGBPA(), jaxra.SUCRIPA()), "steps 3 differ"),
        (lambda: mix(Baseline(), FirstClassOnly(), share=0), "steps 3 differ"),
        (lambda: mix(Baseline(), Muffled()), "steps 3 differ"),
        (lambda: mix(Muffled(), Muffled(most=2e9)), "steps 3 differ"),
        (lambda: mix(SUCRe(), jaxra.CFSUCRe()), "cannot be mixed"),
        (lambda: mix(mix(SUCRe(), ACBPC()), Baseline()), "two sides"),
        (lambda: mix(SUCRe(), ACBPC(), share=2), "other_share"),
        (lambda: mix(SUCRe(), ACBPC(), share=0.1, num_devices=3), "not both"),
        (lambda: mix(SUCRe(), ACBPC(), num_devices=3), "other_devices needs persistent"),
    ],
)
def test_a_bad_mix_is_refused_by_name(make, named):
    with pytest.raises(jaxra.InputError, match=named):
        jaxra.init(jax.random.key(0), make())


class Namesake(jaxra.Protocol):
    """A coin whose parameters have the names that a mix might want."""

    share: float = jaxra.parameter(0.2, low=0.01, high=1)
    devices: int = 1
    sides: int = 2
    classes: int = 3
    other_share: float = 4.0
    other_sides: int = 5
    after_attempt: bool = True

    def repeat(self, ue, heard):
        return ue.luck < self.share


def test_a_sides_share_is_not_the_mixs(capsys):
    flags = ["--other_share=1", "--other_own_share=0.3", "--num_ues=30000", "--max_attempts=1"]
    protocol = "--protocol=baseline+test_mixed:Namesake"
    assert main(["simulate", protocol, *flags, "--num_trials=32", "--format=json"]) == 0
    found = storing.estimate_in(json.loads(capsys.readouterr().out), "failure_probability")
    assert_agrees(found, 1 - 0.3 * np.exp(-0.9))


def test_every_parameter_of_both_sides_keeps_its_own_value():
    sides = [Namesake(), Namesake(share=0.4, devices=6, sides=7, classes=8, other_share=9, other_sides=10)]
    both = mix(*sides, share=0.7)
    assert both._sides == sides
    assert (both.other_share, both.other_own_share, both.own_other_share) == (0.7, 0.4, 4)
    with pytest.raises(jaxra.InputError, match="after_attempt is a rule on one side and a parameter"):
        mix(Namesake(), jaxra.QALOHA())


def test_a_report_never_takes_the_place_of_another_number():
    class Reporter(Baseline):
        def initial_state(self, tables):
            return 0.0

        def report(self, state):
            return dict.fromkeys(("backlog", "energy", "barring_factor", "other_energy"), state - 7)

    burst = Scenario(num_ues=60, burst_blocks=20, barring="ideal")
    result = jaxra.simulate(mix(Reporter(), Reporter()), burst, num_trials=4)
    assert sum(each.value == -7 for each in result.reports.values()) == 8
    assert result.reports["barring_factor"].value > 0 > result.reports["own_barring_factor"].value
    assert result.series["backlog"].value[5] >= 0 > result.series["own_backlog"].value[5]
    numbers = result.numbers().columns()
    assert numbers["energy"][0] > 0 > numbers["own_energy"][0]


def test_sides_with_one_step_3_mix(no_compiling):
    for sides in ((jaxra.SUCRIPA(), jaxra.SUCRIPA(bias=-50)), (SUCRe(), jaxra.Hybrid()), [jaxra.IRSA()] * 2):
        assert inspection.admit_alike(*sides, num_pilots=10)


@pytest.mark.slow
def test_each_cell_of_a_table_has_its_number_of_other_devices():
    places = jaxra.Population(bs_gain_db=[[20, 0], [0, 20]], weight=[3, 1])
    devices = Scenario(
        neighbours="cells", population=places, persistent=True, num_ues=20, activation_probability=1
    )
    table = jaxra.events(mix(Baseline(), Baseline(), num_devices=1), devices, num_trials=6, num_blocks=1)
    assert table.groupby(["trial", "cell"]).side.sum().tolist() == [1] * 12
    assert table.groupby(["trial", "cell"]).size().nunique() > 2
