import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from support import DATA, assert_agrees, rows_of, ues_with

import jaxra
from jaxra import IRSA, NOMA, InputError, Scenario
from jaxra.backend import forms
from jaxra.backend.peeling import peel


@pytest.mark.parametrize("form", [forms.CPU, forms.ACCELERATOR])
def test_peeling_frees_whom_plain_peeling_frees(form):
    rng = np.random.default_rng(0)
    slots = rng.random((60, 14, 9)).argsort(axis=1)[:, :4].astype(np.int32)
    sends, may = rng.random(slots.shape) < 0.65, rng.random((60, 9)) < 0.9
    with forms.use(form):
        freed = jax.jit(jax.vmap(lambda s, w, m: peel(s, w, may_be_freed=m, num_slots=14)))(slots, sends, may)
    for case, ours in enumerate(np.asarray(freed)):
        own = [set(slots[case, sends[case, :, ue], ue]) for ue in range(9)]
        # A UE that cannot be freed is like two that share all their slots.
        twins = [each for each, is_free in zip(own, may[case], strict=True) if not is_free]
        assert ours.tolist() == plain.peeled(own + twins)[:9]


@pytest.mark.parametrize(
    "row",
    [row for row in rows_of(DATA / "irsa.csv") if row["users"] in ("140", "160") and row["degrees"] != "3:1"],
    ids=lambda row: f"{row['users']}-{row['degrees']}",
)
@pytest.mark.slow_but_first
def test_irsa_agrees_with_a_separate_program(row):
    frame = Scenario.preset("irsa_frame", num_ues=row["users"])
    result = jaxra.simulate(IRSA(degrees=row["degrees"]), frame, num_trials=32, num_blocks=256)
    assert_agrees(result.failure_probability, float(row["loss"]), float(row["loss_se"]))
    assert_agrees(result.energy / 200, 2 if row["degrees"] == "2:1" else 3.6)


def test_equal_ues_under_zero_forcing_with_cancellation_are_peeled():
    protocol, ues = IRSA(degrees={2: 0.5, 3: 0.5}), ues_with(np.ones(6), 500)

    def admitted(**changes):
        cell = jaxra.build_cell(protocol, Scenario(num_pilots=8, interference=False, **changes))
        return jax.jit(jaxra.ra_block)(jax.random.key(0), protocol, cell, ues).admitted

    assert np.array_equal(admitted(receiver="zf", decoding_rounds=6, min_sinr_db=3), peeled := admitted())
    assert 0.3 < peeled.mean() < 0.9


@pytest.mark.parametrize(("degrees", "threshold"), [("2:1", 0.5), ("3:1", 0.8185), (IRSA().degrees, 0.9386)])
def test_the_threshold_of_irsa(degrees, threshold):
    assert jaxra.theory.irsa_threshold(degrees) == pytest.approx(threshold, abs=5e-5)


@pytest.mark.parametrize("degrees", ["", "2", "2:0.5", "0:1", "2:0.5,2:0.5", "2.5:1", "99:1", "a:b", None])
def test_bad_degrees_are_named(degrees):
    with pytest.raises(InputError, match="degrees"):
        IRSA(degrees=degrees)


def test_more_copies_than_slots_are_refused():
    with pytest.raises(InputError, match="num_pilots=5"):
        jaxra.simulate(IRSA(), Scenario(num_pilots=5))


def test_two_levels_reach_their_closed_form():
    scenario = Scenario(
        num_ues=16_646, activation_probability=1e-4, num_pilots=1, max_attempts=1, interference=False,
        edge_snr_db=70, shadowing_db=0, receiver="mr", decoding_rounds=2, min_sinr_db=3,
    )  # fmt: skip
    result = jaxra.simulate(NOMA(levels_db=[10, 40]), scenario, num_trials=64, num_blocks=4000)
    assert_agrees(result.admissions_per_block, 0.6507)


@pytest.mark.parametrize("levels", [[], [[1, 2]], ["a"], [float("nan")], jnp.array(1.0)], ids=str)
def test_bad_levels_are_named(levels):
    with pytest.raises(InputError, match="levels_db"):
        NOMA(levels_db=levels)
