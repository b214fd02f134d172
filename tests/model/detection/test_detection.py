"""Activity detection in one block, and grant-free access."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
import scipy.io
from support import DATA, assert_agrees, mean_of, rows_of, spread_of

import jaxra
from jaxra import Baseline, InputError, Scenario
from jaxra.backend import draws, forms
from jaxra.cli import main
from jaxra.io.lists import read_pilots
from jaxra.model import detection

SMALL = {"num_pilots": 40, "pilot_length": 12, "num_active": 4, "num_trials": 200}
PILOTS = np.exp(2j * np.pi * np.random.default_rng(0).random((12, 40)))


@pytest.mark.parametrize("row", spread_of(rows_of(DATA / "detection.csv"), 0, 3), ids=lambda row: row["miss"])
def test_agreement_with_coordinate_descent_in_c(row):
    found = jaxra.detect(num_active=row["num_active"], num_antennas=row["num_antennas"], num_trials=150)
    assert_agrees(found.miss_probability, float(row["miss"]), float(row["miss_se"]))
    exact = float(row["exact_recovery"])
    assert_agrees(found.exact_recovery, exact, np.sqrt(exact * (1 - exact) / 500))


@pytest.mark.parametrize("form", [forms.CPU, forms.ACCELERATOR])
def test_the_solver_finds_what_plain_coordinate_descent_finds(form):
    rng = np.random.default_rng(1)
    y = PILOTS[:, :6] * 10 ** rng.uniform(-0.5, 1.2, 6) @ plain.complex_normal(rng, 6, 30)
    y += plain.complex_normal(rng, 12, 30)
    covariance = y @ y.conj().T / 30
    with forms.use(form):
        found = jax.jit(detection.solve)(covariance, PILOTS, 100)
    assert found.converged and found.precise
    assert found.powers == pytest.approx(
        plain.coordinate_descent(covariance, PILOTS, rng), rel=0.03, abs=0.005
    )


@pytest.mark.parametrize("antennas", [2, 4, 9])
def test_the_covariance_has_wisharts_mean_and_spread(antennas):
    pilots, powers, seed = PILOTS[:4, :6], np.array([2.0, 0, 0.5, 0, 0, 1]), draws.from_integers(0)
    gammas = detection.draw_gammas(seed, 0, num_antennas=antennas, length=4, count=8000)

    def one(index, gamma):
        return detection.draw_covariance(
            draws.sibling(seed, index), pilots, powers, num_antennas=antennas, gamma=gamma
        )

    drawn = np.asarray(jax.jit(jax.vmap(one))(jnp.arange(8000), gammas))
    expected = np.eye(4) + pilots * powers @ pilots.conj().T
    assert_agrees(mean_of(drawn.real), expected.real)
    assert_agrees(
        mean_of(np.abs(drawn - expected) ** 2), np.outer(*[expected.diagonal().real] * 2) / antennas
    )


def test_a_threshold_is_a_point_of_the_curve_and_the_command_gives_it(tmp_path, capsys):
    found = jaxra.detect(**SMALL, threshold_db=-14)
    index = found.curve.threshold_db.tolist().index(-14)
    assert found.miss_probability.value == found.curve.miss_probability.value[index]
    assert found.false_alarm_probability.value == found.curve.false_alarm_probability.value[index] > 0
    assert np.all(np.diff(found.curve.miss_probability.value) >= 0)
    flags = [f"--{name}={value}" for name, value in SMALL.items()]
    assert (
        main(["detect", *flags, "--threshold_db=-14", "--format=json", f"--plot={tmp_path / 'a.png'}"]) == 0
    )
    assert json.loads(capsys.readouterr().out)["miss_probability"] == found.miss_probability.value
    assert (tmp_path / "a.png").stat().st_size
    assert main(["detect", *flags, "--curve", "--format=csv"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1 + found.curve.threshold_db.size


def test_a_detector_that_guesses_misses_as_chance_says():
    found = jaxra.detect(**SMALL, pilots=PILOTS, detector=lambda covariance, pilots: jnp.ones(40))
    assert_agrees(found.miss_probability, 0.9)


def test_powers_from_a_population_are_its_gains_under_the_power_rule():
    cell = Scenario(population=jaxra.Population(gain_db=[20, 30]), interference=False, num_antennas=20)
    inverted = jaxra.detect(jaxra.ACBPC(target_snr_db=-14), cell, **SMALL)
    assert_agrees(
        inverted.miss_probability, jaxra.detect(**SMALL, snr_range_db=(-14, -14), seed=1).miss_probability
    )
    assert inverted.miss_probability.low > 0.02


def test_lost_precision_is_reported_and_float64_mends_it():
    with pytest.warns(jaxra.JaxraWarning, match="lost precision"):
        jaxra.detect(**SMALL, snr_range_db=(0, 70))
    with jax.enable_x64():
        assert jaxra.detect(**SMALL, snr_range_db=(0, 70)).miss_probability.high < 0.01


def test_a_solver_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(detection, "MAX_ROUNDS", 3)
    with pytest.warns(jaxra.JaxraWarning, match="not converged"):
        jaxra.detect(**SMALL | {"num_active": 5})


@pytest.mark.parametrize("kind", ["npy", "mat", "savetxt", "matlab text"])
def test_pilots_from_a_file(kind, tmp_path):
    path = tmp_path / f"pilots.{kind[:3]}"
    if kind == "npy":
        np.save(path, 3 * PILOTS)
    elif kind == "mat":
        scipy.io.savemat(path, {"A": PILOTS, "L": 12})
    elif kind == "savetxt":
        np.savetxt(path, PILOTS)
    else:
        path.write_text(
            "\r\n".join(",".join(f"{z.real}{z.imag:+}i" for z in row) for row in PILOTS), "utf-16"
        )
    assert read_pilots(path) == pytest.approx(PILOTS)


def test_pilots_from_a_spreadsheet_are_read_right_or_refused_by_line(tmp_path):
    path = tmp_path / "pilots.csv"
    path.write_text("sep=;\n# two pilots\n−1;0,6+0,8I;  % a remark\n;;\n1j;(0-1j)\n", "utf-8")
    assert read_pilots(path) == pytest.approx(np.array([[-1, 0.6 + 0.8j], [1j, -1j]]))
    for row in ("#REF!,1,1", "1,1,#N/A", "#DIV/0!,1,1", "####,1,1", "(1.5),1,1"):
        path.write_text(f"1,-1,1\n{row}\n")
        with pytest.raises(InputError, match=r"line 2: .* is not a number"):
            read_pilots(path)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"num_active": 1000}, "num_active"),
        ({"pilot_length": 600}, "pilot_length"),
        ({"num_pilots": 65_536, "pilot_length": 128}, "num_pilots × pilot_length"),
        ({"snr_range_db": "0:-15"}, "snr_range_db"),
        ({"snr_range_db": "-15:0", "scenario": Scenario()}, "not both"),
        ({"pilots": PILOTS.T}, "a column for each pilot"),
        ({"pilots": PILOTS * (np.arange(40) != 6)}, "column 7"),
        ({"pilots": PILOTS, "num_pilots": 41}, "num_pilots=41"),
        ({"detector": lambda covariance, pilots: covariance}, "1000 real numbers"),
        ({"detector": lambda covariance, pilots: np.abs(pilots)}, "jax.numpy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_at_once(arguments, named, no_compiling):
    with pytest.raises(InputError, match=named):
        jaxra.detect(**arguments)


@pytest.mark.slow
def test_with_an_easy_problem_the_loop_is_the_baseline_on_as_many_pilots():
    cell = Scenario(num_ues=5000, num_pilots=16, max_attempts=3, interference=False, edge_snr_db=30)
    easy = cell.replace(pilot_length=10, num_antennas=1000, detection_threshold_db=-6)
    ours = jaxra.simulate(jaxra.NOMA(levels_db=0), easy, num_trials=16)
    expected = jaxra.simulate(
        Baseline(), Scenario(num_ues=5000, num_pilots=16, max_attempts=3), target_stderr=0.002
    )
    assert_agrees(ours.failure_probability, expected.failure_probability)
    assert_agrees(ours.mean_attempts, expected.mean_attempts)
    assert ours.energy.value == pytest.approx(10 * ours.mean_power.value * ours.mean_attempts.value)
    assert ours.reports["false_alarm_probability"].value == ours.reports["missed_pilots_per_block"].value == 0

    with pytest.warns(jaxra.JaxraWarning, match="rest on false alarms"):
        lax = jaxra.simulate(jaxra.NOMA(levels_db=0), easy.replace(detection_threshold_db=-40), num_trials=16)
    assert lax.reports["false_alarm_probability"].low > 0.2


def test_the_neighbours_keep_ten_ues_beside_many_pilots():
    cells = (jaxra.build_cell(Baseline(), each) for each in (Scenario(), Scenario.preset("grant_free")))
    assert len({cell.mean_uplink for cell in cells}) == 1


@pytest.mark.parametrize("protocol", [jaxra.SUCRe(), jaxra.ACBPC(), jaxra.IRSA()], ids=lambda each: each.name)
def test_a_protocol_with_a_step_2_is_refused_by_name(protocol):
    with pytest.raises(InputError, match=f"{protocol.name} needs step 2"):
        jaxra.sweep([Baseline(), protocol], Scenario.preset("grant_free"), num_ues=[1000])
