"""Two protocols in one cell."""

import pickle

import jax
import numpy as np
import pytest
from support import assert_agrees, measured

import jaxra
from jaxra import ACBPC, Baseline, Scenario, SUCRe, mix
from jaxra.cli import main


class Coin(jaxra.Protocol):
    chance: float = jaxra.parameter(0.2, low=0, high=1, scale=0.4)

    def repeat(self, ue, heard):
        return ue.luck < self.chance


CROWD = Scenario(num_ues=30_000, max_attempts=1)


def test_each_side_fails_as_the_closed_form_says_along_a_sweep():
    # A UE that repeats gets in if nobody else does, among three on a pilot.
    shares = np.array([0.1, 0.6])
    study = jaxra.sweep(mix(Coin(), Baseline()), CROWD, other_share=shares, num_trials=32).isel(protocol=0)
    alone = np.exp(-3 * (0.2 * (1 - shares) + shares))
    parts = (study[f"failure_probability_by_side{end}"].values for end in ("", "_stderr", "_low", "_high"))
    assert_agrees(jaxra.Estimate(*parts), 1 - np.outer(alone, [0.2, 1]))
    assert study.other_failure.values.tolist() == study.failure_probability_by_side.values[:, 1].tolist()


@pytest.mark.parametrize(
    "protocol", [jaxra.LearnedNet(), jaxra.Hybrid(), ACBPC()], ids=lambda each: each.name
)
@pytest.mark.slow
@pytest.mark.long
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
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:other_chance ended on its bound")
def test_a_cheat_does_best_by_always_repeating():
    both = mix(Coin(), Coin(chance=0.7), share=0.05)
    tuned = jaxra.tune(both, CROWD, params=["other_chance"], objective="other_failure", num_trials=32)
    assert tuned.params["other_chance"] > 0.97


@pytest.mark.slow
@pytest.mark.long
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
