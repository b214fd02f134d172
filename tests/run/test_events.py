"""The table of what each UE did."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from support import assert_agrees, mean_of

import jaxra
from jaxra import Scenario
from jaxra.cli import main

BARRED = {"barring_factor": 0.5, "bar_retries": True}
DEVICES = {"persistent": True, "num_ues": 60, "activation_probability": 0.1, "queue_length": 2}
PACKETS = {"receiver": "zf", "packet_bits": 100, "data_symbols": 100}
KINDS = {
    "barred": (jaxra.SUCRe(), Scenario(num_ues=5000, deadline_ms=100, **BARRED)),
    "devices": (jaxra.ACBPC(), Scenario(num_pilots=4, **DEVICES, **BARRED)),
    "dropping the newest": (jaxra.Baseline(), Scenario(when_full="drop_newest", min_age_blocks=9, **DEVICES)),
    "seven cells": (jaxra.SUCRe(), Scenario(num_ues=4000, neighbours="cells", **PACKETS)),
    "a finite pool": (jaxra.SUCRe(), Scenario(num_ues=100, activation_probability=0.1, finite_pool=True)),
    "dynamic barring": (jaxra.Baseline(), Scenario(num_ues=3000, barring="dynamic", handshake_ms=15)),
    "APs": (jaxra.CFSUCRe(), Scenario.preset("cellfree", num_ues=5000)),
    "copies": (jaxra.IRSA(), Scenario(num_ues=5000)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_sums_over_the_events_agree_with_simulate(kind):
    protocol, scenario = KINDS[kind]
    sizes = {"num_trials": 16, "num_blocks": 128, "warmup_blocks": 256}
    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        table = jaxra.events(protocol, scenario, **sizes)
        result = jaxra.simulate(protocol, scenario, seed=1, **sizes)
    counts = table.groupby("trial").outcome.value_counts().unstack()
    finished = table[table.outcome.isin(["admitted", "gave_up"])]
    attempts = (finished.attempt - finished.pilot.isna()).groupby(finished.trial).mean()
    assert_agrees(mean_of(counts.admitted / 128 / table.cell.nunique()), result.admissions_per_block)
    assert_agrees(mean_of(counts.gave_up / (counts.gave_up + counts.admitted)), result.failure_probability)
    assert_agrees(mean_of(attempts), result.mean_attempts)
    assert counts.barred.any() == scenario.access.bars
    if scenario.persistent:
        assert_agrees(mean_of(counts.dropped / (128 * 60 * 0.1)), result.drop_probability)
        assert set(table.ue) == set(range(60))
    assert (table.groupby(["trial", "ue"])[["gain_db", "cell"]].nunique() <= 1).all(axis=None)
    assert not table[table.outcome != "dropped"].duplicated(["trial", "block", "ue"]).any()
    assert ("sinr_db" in table) == (scenario.receiver == "zf")


def test_each_row_obeys_the_model_and_the_plot_shows_every_attempt():
    burst = Scenario(num_ues=200, burst_blocks=8, interference=False)
    table = jaxra.events(jaxra.SUCRe(bias=0), burst, num_trials=3)
    assert table.groupby("trial").ue.nunique().tolist() == [200] * 3
    for _, story in table.groupby(["trial", "ue"]):
        assert story.attempt.tolist() == list(range(1, len(story) + 1))
        assert story.block.iloc[0] == story.born.iloc[0]
        assert set(story.outcome[:-1]) <= {"retry"} and story.outcome.iloc[-1] in ("admitted", "gave_up")
    on_pilot = table.groupby(["trial", "block", "pilot"]).repeated
    assert (table.collided == (on_pilot.transform("size") > 1)).all()
    assert ((table.outcome == "admitted") == (table.repeated & (on_pilot.transform("sum") == 1))).all()
    own = 10 * 10 ** (table.gain_db / 10)
    is_clear = ~np.isclose(own, table.total_estimate / 2, rtol=1e-3)
    assert (table.repeated == (own > table.total_estimate / 2))[is_clear].all()

    shown = table[(table.trial == 1) & (table.block < 12)]
    marks = [len(each.get_offsets()) for each in jaxra.plot_events(shown, trial=1).axes[0].collections]
    assert sum(marks) == len(shown)
    assert marks[-1] == (shown.outcome == "admitted").sum()


class Explorer(jaxra.Baseline):
    """It picks a pilot and a power at random, and then notes what it believes that it picked."""

    def initial_memory(self, ue):
        return {"pilot": -1, "power": jnp.zeros(2)}

    def choose_pilot(self, ue):
        return jnp.where(ue.luck < 0.3, 1, 0)

    def power(self, ue):
        return jnp.where(ue.luck < 0.3, 0.5, 1.0)

    def after_attempt(self, ue, attempt):
        power = jnp.where(attempt.luck < 0.3, 0.5, 1.0)
        return {"pilot": jnp.where(attempt.pilot_luck < 0.3, 1, 0), "power": jnp.stack([power, -power], -1)}


def test_after_attempt_can_tell_which_action_was_taken():
    scenario = Scenario(persistent=True, num_ues=1, activation_probability=1)
    table = jaxra.events(Explorer(), scenario)
    assert table.memory_pilot[1:].tolist() == table.pilot[:-1].tolist()
    assert (-table.memory_power_1[1:]).tolist() == table.power[:-1].tolist()
    assert table.groupby(["pilot", "power"]).ngroups == 4


def test_a_table_past_the_limit_is_refused_at_once(no_compiling):
    with pytest.raises(jaxra.InputError, match="limit is 5000000; lower num_blocks"):
        jaxra.events(jaxra.SUCRe(), num_blocks=100_000)


@pytest.mark.parametrize("name", ["events.csv", "events.parquet"])
def test_the_command_writes_the_table(name, tmp_path):
    flags = ["--num_ues=200", "--burst_blocks=8", "--num_trials=3", "--num_blocks=12"]
    assert not main(["events", *flags, f"--out={tmp_path / name}", f"--plot={tmp_path / 'events.png'}"])
    stored = (pandas.read_csv if name.endswith("csv") else pandas.read_parquet)(tmp_path / name)
    table = jaxra.events(jaxra.SUCRe(), Scenario(num_ues=200, burst_blocks=8), num_trials=3, num_blocks=12)
    assert list(stored) == [*table, "format_version"]
    assert stored.outcome.tolist() == table.outcome.tolist()
    assert (tmp_path / "events.png").stat().st_size


@pytest.mark.slow
def test_a_cells_id_in_a_file_of_events_is_no_formula(tmp_path):
    jaxra.Population(bs_gain_db=[[10, -5], [-4, 12]], bs_ids=["=1+1", "B"]).save(tmp_path / "ues.csv")
    flags = [f"--population={tmp_path / 'ues.csv'}", "--neighbours=cells", "--num_blocks=3"]
    assert not main(["events", *flags, f"--out={tmp_path / 'events.csv'}"])
    stored = pandas.read_csv(tmp_path / "events.csv")
    assert set(stored.cell) == {"'=1+1", "B"}
    assert set(stored.gain_db.round()) == {10, 12}
