"""What any release stored opens, repeats, resumes and grows. Its data must never be regenerated."""

import json
import shutil

import jax
import numpy as np
import pandas
import program
import pytest
import surface
from fifth_protocols import Loudest
from fourth_protocols import Loyal
from own_protocol import EveryHook
from second_protocols import LaterHooks
from support import DATA, SIGMAS, assert_agrees
from third_protocols import TwoCopies

import jaxra
from jaxra import ACBPC, Scenario, SUCRe
from jaxra.cli import main
from jaxra.results import storing

SECOND, THIRD, FOURTH, FIFTH = (DATA / f"{each}-release" for each in ("second", "third", "fourth", "fifth"))
THRESHOLD = Scenario(min_sinr_db=0)
EVOLUTION = {"method": "evolution", "num_trials": 16, "seed": 2}
HAS_THE_STORED_JAX = jax.__version__ == "0.10.2"
"""A journal, and the digest by which a user's rules are known, hold only for the JAX that wrote them."""
with_the_stored_jax = pytest.mark.skipif(not HAS_THE_STORED_JAX, reason="another JAX starts anew")
# A later release may add warnings.
pytestmark = pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


@pytest.fixture
def copy(tmp_path):
    return lambda folder: shutil.copytree(folder, tmp_path / folder.name)


def tune_acbpc(out):
    return jaxra.tune(ACBPC(), THRESHOLD, params=["target_snr_db"], num_steps=3, **EVOLUTION, out=out)


def tune_loyal(out):
    devices = Scenario(**program.DEVICES, min_sinr_db=0)
    return jaxra.tune(
        Loyal(), devices, params=["target_db"], objective="age", num_steps=2, **EVOLUTION, out=out
    )


@pytest.mark.parametrize(
    ("path", "protocol"),
    [
        (SECOND / "own.json", LaterHooks(fading=0.7)),
        (THIRD / "own.json", TwoCopies(least_db=5)),
        (THIRD / "learned_sic.json", jaxra.LearnedSIC()),
        (FOURTH / "own.json", Loyal(target_db=5)),
        (FOURTH / "learned_net.json", jaxra.LearnedNet()),
        (FOURTH / "capacity.json", ACBPC()),
        (FIFTH / "mix.json", jaxra.mix(SUCRe(), ACBPC(), share=0.3)),
        (FIFTH / "one_share.json", jaxra.mix(SUCRe(), Loudest(share=0.3), share=0.3)),
    ],
    ids=lambda each: getattr(each, "name", None),
)
def test_a_protocol_file_opens(path, protocol):
    assert jaxra.load_protocol(path) == protocol


def test_former_weights_and_a_converted_population_open():
    assert jaxra.load_protocol(SECOND / "learned.json").heard_weights.tolist() == [4.66, -0.39, -0.29, -0.04]
    population = jaxra.read_population(SECOND / "population.csv", quiet=True)
    assert population.fingerprint == read(SECOND / "surface.json")["population"]


@pytest.mark.parametrize(
    "path",
    [
        SECOND / "result.json",
        THIRD / "result.json",
        *(FOURTH / f"{name}.json" for name in ("cells", "devices", "error_rates")),
        FIFTH / "mix.json",
    ],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
@pytest.mark.slow_but_first
def test_a_stored_result_repeats_with_all_its_keys(path):
    with pytest.warns(jaxra.JaxraWarning) as notes:
        again = jaxra.repeat(path)
    assert again.scenario.coherence_blocks is None
    assert_agrees(again.failure_probability, storing.estimate_in(read(path), "failure_probability"))
    assert set(surface.keys(read(path))) <= set(surface.keys(again.to_dict()))
    assert any("neighbour_power=first_attempt" in str(each.message) for each in notes) == (
        path.parent == SECOND
    )


@pytest.mark.slow
def test_the_first_releases_study_of_a_users_protocol_opens_resumes_and_grows(copy):
    folder = copy(DATA / "study-v1-own")
    stored = jaxra.load(folder).failure_probability.values[0]
    assert np.isnan(stored).tolist() == [False, False, True]
    for loads in ([13_000, 14_000, 15_000], [13_000, 14_000, 15_000, 14_500]):
        study = jaxra.sweep([EveryHook()], num_ues=loads, num_trials=64, num_blocks=64, out=folder)
        failure = study.failure_probability.values[0]
        assert failure[:2].tolist() == stored[:2].tolist()
        assert np.all(failure[2:] > failure[0])
        assert len(list((folder / "points").iterdir())) == len(loads)
    assert jaxra.load(folder).failure_probability.values[0].tolist() == failure.tolist()


def sweep_second(out):
    protocols = [jaxra.Learned(), ACBPC(), LaterHooks()]
    for _ in range(2):  # the second time, the folder has been written by today's release
        with pytest.warns(jaxra.JaxraWarning, match="first_attempt and the former weights of learned"):
            study = jaxra.sweep(
                protocols, THRESHOLD, num_ues=[3000, 14_000, 15_000], num_trials=64, num_blocks=128, out=out
            )
    return study


def sweep_third(out):
    protocols = [jaxra.NOMA(levels_db=[0.0, 10.0]), TwoCopies()]
    scenario = Scenario(receiver="zf", neighbour_power=0.5)
    return jaxra.sweep(protocols, scenario, num_ues=[3000, 5000, 8000, 8200], **program.SIZES, out=out)


def sweep_fourth(out):
    devices = Scenario(**program.DEVICES, neighbour_power=0.5)
    return jaxra.sweep([Loyal(), SUCRe()], devices, num_ues=[30, 40, 50, 49], **program.SIZES, out=out)


@pytest.mark.parametrize(
    ("release", "sweep", "metric"),
    [
        (SECOND, sweep_second, "failure_probability"),
        (THIRD, sweep_third, "failure_probability"),
        (FOURTH, sweep_fourth, "mean_age_blocks"),
        (FIFTH, program.sweep_a_mix, "failure_probability_by_side"),
    ],
    ids=["second", "third", "fourth", "fifth"],
)
@pytest.mark.slow
def test_a_study_that_lacks_its_last_points_opens_and_resumes(release, sweep, metric, copy):
    folder = copy(release / "study")
    whole = jaxra.load(folder / "results.nc")
    stored = jaxra.load(folder)[metric].values
    assert stored[:, :2].tolist() == whole[metric].values[:, :2].tolist()
    assert np.isnan(stored[:, 2]).all()

    study = sweep(folder)
    assert set(whole.variables) <= set(study.variables)
    today = study[metric].values
    assert today[:, :2].tolist() == stored[:, :2].tolist()
    assert np.all(np.abs(today[:, :3] - whole[metric]) <= SIGMAS * np.sqrt(2) * whole[f"{metric}_stderr"])
    assert len(list((folder / "points").iterdir())) == study["warnings"].size


@pytest.mark.parametrize("release", [SECOND, THIRD, FOURTH, FIFTH], ids=lambda path: path.name)
def test_a_finished_tuning_opens_whole(release):
    folder = release / "tuning" / "finished"
    stored = read(folder / "tuned.json")
    tuned = jaxra.load_tuning(folder)
    assert tuned.protocol == jaxra.load_protocol(folder / "protocol.json")
    assert tuned.to_dict()["params"] == stored["params"]
    assert tuned.after.failure_probability.value == stored["after"]["failure_probability"]
    assert len(tuned.after.results) == (folder / "runs.json").exists()
    assert set(surface.keys(stored)) - {"learning_curve"} <= set(surface.keys(tuned.to_dict()))


@pytest.mark.parametrize(
    ("release", "tune"),
    [pytest.param(FOURTH, tune_loyal, marks=with_the_stored_jax), (FIFTH, program.tune_neural)],
    ids=["fourth", "fifth"],
)
def test_the_call_of_a_finished_tuning_only_loads_it(release, tune, copy, monkeypatch):
    monkeypatch.setattr("jaxra.run.point.Running.finish", pytest.fail)
    folder = copy(release / "tuning" / "finished")
    assert tune(folder).to_dict()["params"] == read(folder / "tuned.json")["params"]


@pytest.mark.parametrize(
    "release", [SECOND, THIRD, FOURTH, FIFTH], ids=["second", "third", "fourth", "fifth"]
)
def test_an_unfinished_tuning_is_set_aside_whole_and_starts_anew(release, copy):
    folder = copy(release / "tuning" / "unfinished")
    (journal,) = folder.glob("unfinished-*")
    stored = journal.read_bytes()
    with pytest.warns(jaxra.JaxraWarning, match="unfinished search of an earlier release, which is now in"):
        tuned = tune_acbpc(folder)
    assert not list(folder.glob("unfinished-*"))
    assert (folder / "earlier-1" / journal.name).read_bytes() == stored
    assert jaxra.load_protocol(folder / "protocol.json") == tuned.protocol


def test_a_front_is_drawn_from_its_folder_and_its_call_only_loads_it(copy, no_compiling):
    folder = copy(FOURTH / "front")
    caps = [0.76, 0.8]
    stored = [read(folder / f"max_failure-{cap}" / "tuned.json")["params"] for cap in caps]
    tunings = jaxra.front(ACBPC(), THRESHOLD, max_failures=caps, num_steps=10, num_trials=16, out=folder)
    assert [each.params for each in tunings] == stored
    assert len(jaxra.plot_front(folder).axes[0].lines) == 2


@with_the_stored_jax
def test_the_call_of_a_finished_comparison_only_loads_it(copy, monkeypatch):
    monkeypatch.setattr("jaxra.run.point.Running.finish", pytest.fail)
    folder = copy(FIFTH / "comparison")
    with pytest.warns(jaxra.JaxraWarning, match="tuned by jaxra 0.5.0, and is only loaded"):
        comparison = program.compare(folder)
    assert not list(folder.glob("earlier-*"))
    for today, stored in zip(
        comparison.to_dicts(), read(FIFTH / "comparison" / "comparison.json"), strict=True
    ):
        assert stored.items() <= today.items()
    tuned = [row.result.protocol for each in comparison.rankings for row in each.rows if row.tuned]
    assert [
        jaxra.load_protocol(FIFTH / "comparison" / "protocols" / f"{n}.json") for n in (1, 2, 3, 4)
    ] == tuned
    attributes = read(FIFTH / "surface.json")["attributes"]
    assert set(attributes["comparison"]) <= set(surface.attributes(comparison))
    assert set(attributes["ranking"]) <= set(surface.attributes(comparison.rankings[0]))


@with_the_stored_jax
@pytest.mark.slow
def test_an_unfinished_comparison_is_kept_and_all_its_rivals_are_tuned_anew(copy):
    folder = copy(FIFTH / "comparison")
    lost, *kept = sorted(folder.glob("entries/*"))
    lost.unlink()
    with pytest.warns(jaxra.JaxraWarning, match="held tunings by jaxra 0.5.0, which are now in"):
        comparison = program.compare(folder)
    assert [path.name for path in sorted(folder.glob("earlier-1/entries/*"))] == [path.name for path in kept]
    assert read(folder / "earlier-1" / "comparison.json") == read(FIFTH / "comparison" / "comparison.json")
    today = [*folder.glob("entries/*.json"), *folder.glob("tunings/*/tuned.json")]
    assert len(today) == 6 and not any('"0.5.0"' in path.read_text("utf-8") for path in today)
    assert [ranking.winners for ranking in comparison.rankings] == [["Loudest"]] * 2


@pytest.mark.slow
def test_a_file_of_events_is_drawn_and_keeps_its_columns(tmp_path):
    assert main([*program.EVENTS, f"--out={tmp_path / 'events.parquet'}"]) == 0
    today = pandas.read_parquet(tmp_path / "events.parquet")
    as_parquet = pandas.read_parquet(FIFTH / "events.parquet")
    assert dict(as_parquet.dtypes.astype(str)).items() <= dict(today.dtypes.astype(str)).items()
    for stored in (as_parquet, pandas.read_csv(FIFTH / "events.csv")):
        assert list(today.columns)[: stored.shape[1]] == list(stored.columns)
        marks = jaxra.plot_events(stored).axes[0].collections
        assert sum(len(each.get_offsets()) for each in marks) == len(stored) == 99
