"""`compare`, and the tables for a paper."""

import concurrent.futures
import json

import numpy as np
import pytest
import xarray as xr
from support import assert_agrees, measured

import jaxra
from jaxra import ACBPC, Baseline, Scenario, SUCRe
from jaxra.cli import main
from jaxra.studies.comparison import entries
from jaxra.studies.comparison.ranking import Ranking, Row, cases_of

# Five UEs per pilot and one attempt: a UE that repeats with chance p gets in with p exp(−5 p), best at 0.2.
CROWD = Scenario(num_ues=50_000, max_attempts=1)


class Coin(jaxra.Protocol):
    chance: float = jaxra.parameter(0.6, low=0, high=1, scale=0.4)

    def repeat(self, ue, heard):
        return ue.luck < self.chance


@pytest.mark.slow
def test_the_tuned_rival_wins_and_the_folder_resumes(tmp_path, monkeypatch):
    rivals = {"coin": Coin(), "=plain_": Baseline()}
    options = {"pin": ["max_attempts"], "loads": [30_000, 50_000], "num_trials": 32, "out": tmp_path}
    found = jaxra.compare(rivals, CROWD, **options)
    for ranking, contenders in zip(found.rankings, (3, 5), strict=True):
        given, tuned, plain, _ = ranking.rows
        assert tuned.params["chance"] == pytest.approx(1 / contenders, rel=0.15)
        assert_agrees(tuned.result.failure_probability, 1 - 1 / contenders / np.e, 0.0005)
        assert_agrees(given.result.failure_probability, 1 - 0.6 * np.exp(-0.6 * contenders))
        assert str(ranking.gap(tuned, plain)) == str(jaxra.difference(tuned.result, plain.result))
        assert ranking.winners == ["coin"] and ranking.verdict().startswith("coin wins")
        assert ranking.least_failure() == pytest.approx(1 - 1 / contenders)
    assert "In every case, for failure: coin beats =plain_." in str(found)
    assert found.table().latex().count(r"\begin{tabular}") == 1
    assert "'=plain_" in (tmp_path / "comparison.csv").read_text("utf-8")
    assert len(jaxra.plot_comparison(found).axes[0].lines) == 4
    xr.testing.assert_equal(jaxra.load(tmp_path), jaxra.load(found))
    assert jaxra.to_pandas(tmp_path).equals(jaxra.to_pandas(found))
    assert found.sel(protocol="coin", num_ues=50_000).tuned_chance == tuned.params["chance"]
    stored = jaxra.load_protocol(tmp_path / "protocols" / "coin_failure_30000.json")
    assert stored == found.rankings[0].rows[1].result.protocol == found.rankings[0].protocols["coin"]
    rows = json.loads((tmp_path / "comparison.json").read_text("utf-8"))
    assert [(row["tuned"], row["bound"]) for row in rows[:5]] == [(False, False), (True, False)] * 2 + [
        (False, True)
    ]

    # A kill lost one entry, whose finished tuning is still there.
    next(path for path in (tmp_path / "entries").iterdir() if "chance" in path.read_text()).unlink()
    record_of, calls = entries.record_of, []
    monkeypatch.setattr(entries, "record_of", lambda *given: (calls.append(0), record_of(*given))[1])
    monkeypatch.setattr("jaxra.studies.tuning.tuner.find", None)
    assert jaxra.compare(rivals, CROWD, **options).to_dicts() == rows
    assert len(calls) == 1
    assert not list(tmp_path.glob("earlier-*"))

    first = {path: path.read_bytes() for path in (*tmp_path.glob("[cl]*.*"), *tmp_path.glob("protocols/*"))}
    (tmp_path / "protocols" / "mine.py").touch()
    with pytest.warns(jaxra.JaxraWarning, match="held another comparison, which is now in .*earlier-1"):
        jaxra.compare(rivals, CROWD, **options | {"loads": [30_000]})
    assert len(calls) == 1 and len(first) == 10
    assert first == {
        path: (tmp_path / "earlier-1" / path.relative_to(tmp_path)).read_bytes() for path in first
    }
    kept = sorted(path.name for path in (tmp_path / "protocols").iterdir())
    assert kept == ["coin_failure_30000.json", "mine.py", "plain__failure_30000.json"]


@pytest.mark.slow
def test_copies_from_far_starts_tie_and_so_do_twins():
    class Mirrored(Coin):
        """The same law from other random numbers, so that the pairs do not agree by construction."""

        def repeat(self, ue, heard):
            return 1 - ue.luck < self.chance

    false_winners = 0
    small_crowd = CROWD.replace(num_ues=10_000, num_pilots=2)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        options = {"pin": ["max_attempts"], "num_trials": 8, "budget": 150_000, "executor": pool}
        for seed in range(20):
            found = jaxra.compare(
                [Coin(chance=0.01), Mirrored(chance=0.99)], small_crowd, seed=seed, **options
            )
            false_winners += len(found.rankings[0].winners) < 2
    assert false_winners <= 1
    (copies,) = jaxra.compare(
        [Coin(), Coin()], small_crowd, pin=["chance", "max_attempts"], num_trials=8
    ).rankings
    assert copies.winners == ["Coin #1", "Coin #2"]


class Backing(Coin):
    """It grows shier with each attempt, which cannot act where there is one."""

    shyness: float = jaxra.parameter(0.1, low=0, high=1, scale=0.3)

    def repeat(self, ue, heard):
        return ue.luck < self.chance * (1 - self.shyness * (ue.attempt > 1))


@pytest.mark.slow
def test_bounds_hold_and_a_parameter_that_cannot_act_is_not_listed():
    options = {"pin": ["max_attempts"], "bounds": {"chance": (0.4, 0.9)}, "num_trials": 16, "budget": 200_000}
    with pytest.warns(jaxra.JaxraWarning, match="chance ended on its bound, at 0.4"):
        found = jaxra.compare([Backing(), Baseline()], CROWD, **options)
    tuned = found.rankings[0].rows[1]
    assert tuned.params == {"chance": 0.4} and tuned.result.protocol == Backing(chance=0.4)
    assert "shyness" not in str(found.table(["params"]).rows)


def test_a_lead_within_the_rivals_doubt_is_a_tie():
    (case,) = cases_of(Scenario(), objectives=None, max_failure=None, caps=None, loads=None, models=None)

    def ranking(*, doubt_of_leader=0.0, doubt_of_rival=0.0):
        leader = Row("acbpc", True, {}, measured(ACBPC()), doubt_of_leader)
        return Ranking(case, [Row("sucre", True, {}, measured(SUCRe()), doubt_of_rival), leader])

    assert ranking(doubt_of_rival=0.04).winners == ranking(doubt_of_leader=0.1).winners == ["acbpc"]
    assert ranking(doubt_of_rival=0.07).winners == ["acbpc", "sucre"]
    assert "a second search could move that rival by 0.07" in ranking(doubt_of_rival=0.07).verdict()


@pytest.mark.slow
def test_a_lead_that_is_owed_to_the_model_says_so_wherever_it_is_stored(tmp_path):
    with pytest.warns(jaxra.JaxraWarning, match="leans on"):
        found = jaxra.compare(
            [ACBPC(), SUCRe()],
            objective="energy",
            max_failure=0.82,
            pin=["bias", "max_attempts"],
            budget=300_000,
            num_trials=32,
            out=tmp_path,
        )
    owed = "It owes its lead to pilots too weak to decode: with min_sinr_db=0 it misses the caps."
    assert found.rankings[0].winners == ["acbpc"] and owed in found.rankings[0].verdict()
    for name in ("comparison.json", "comparison.csv", "comparison.tex"):
        assert "owes its lead to neighbours that turn down" in (tmp_path / name).read_text("utf-8")


@pytest.mark.slow
def test_the_papers_rivals_reach_their_best_known_settings(capsys):
    assert main(["compare", "--format=json"]) == 0
    rows = [row for row in json.loads(capsys.readouterr().out) if row["tuned"]]
    found = {row["protocol"]: row["failure_probability"] for row in rows}
    assert found["baseline"] < 0.79 and found["sucre"] < 0.48 and found["acbpc"] < 0.67
    assert [row["protocol"] for row in rows if row["wins"]] == ["sucre"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*two regimes")
def test_a_dask_cluster_compares_a_users_protocol_from_both_starts():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        n_workers=1, threads_per_worker=1, dashboard_address=None, memory_limit=0
    ) as client:
        found = jaxra.compare(
            [Coin(chance=0.2), Baseline()],
            CROWD,
            pin=["chance", "max_attempts"],
            models=["given", "overload"],
            executor=client,
        )
    assert [ranking.rows[0].result.start for ranking in found.rankings] == ["empty", "overload"]
    assert found.leads() == {"failure": [("Coin", "baseline")]}


@pytest.mark.parametrize(
    ("protocols", "options", "named"),
    [
        (SUCRe(), {}, "two or more"),
        ([SUCRe()], {}, "two or more"),
        ([SUCRe(), ACBPC()], {"budget": 1000}, "budget=1000 is too small"),
        ([SUCRe(), ACBPC()], {"params": ["span_db"]}, "no parameter 'span_db'"),
        ([SUCRe(), ACBPC()], {"pin": ["bais"]}, "did you mean bias"),
        ([SUCRe(), ACBPC()], {"params": ["num_pilots"]}, "num_pilots cannot be tuned"),
        ([SUCRe(), ACBPC()], {"loads": range(1, 10**12)}, "loads has more values than the limit of 100"),
        ([SUCRe(), ACBPC()], {"bounds": {"bias": (5, 9)}}, "bounds of bias"),
        ([SUCRe(), ACBPC()], {"bounds": {"bias": (-9, 9)}, "pin": ["bias"]}, "no parameter 'bias'"),
        ([SUCRe(), ACBPC()], {"models": ["rural"]}, "models"),
        ([SUCRe(), ACBPC()], {"objective": "age"}, "persistent"),
    ],
)
def test_a_bad_comparison_is_refused_by_name(protocols, options, named):
    with pytest.raises(jaxra.InputError, match=named):
        jaxra.compare(protocols, **options)


def test_a_table_has_the_chosen_columns_and_labels_and_true_minus_signs():
    results = [measured(SUCRe()), measured(ACBPC()), measured(SUCRe(bias=-20))]
    table = jaxra.tabulate(results, {"failure": "P & f", "difference": ""})
    assert [row[0] for row in table.rows] == ["sucre (bias=-1)", "acbpc", "sucre (bias=-20)"]
    assert list(table.header) == ["Protocol", "P & f", "Failure − sucre (bias=-1)'s"]
    text = table.latex()
    assert (
        text.count(r"\begin{tabular}") == 1 and r"P \& f" in text and r"$\pm$ is one standard error" in text
    )
    assert "$-$0.06" in text and "=-" not in text
    assert "a-{}-b" in jaxra.tabulate({"a--b": results[0]}, ["energy"]).latex()
    with pytest.raises(jaxra.InputError, match="no column 'enrgy'; did you mean energy"):
        jaxra.tabulate(results, ["enrgy"])


def test_the_commands_take_labels_and_columns(capsys):
    flags = ["--protocols=sucre,acbpc", "--target_stderr=0.002", "--format=latex"]
    assert main(["simulate", *flags, "--labels=A, old;B_1", "--columns=failure:Lost,delay"]) == 0
    text = capsys.readouterr().out
    assert text.count(r"\begin{tabular}") == 1 and all(
        word in text for word in ("A, old", r"B\_1", "Lost", "Delay")
    )
    assert (
        main(["simulate", *flags, "--labels=A,A"])
        == main(["capacity", "--max_failure=0.1", "--columns=x"])
        == 2
    )
