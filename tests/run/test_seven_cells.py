"""Seven cells that all run the protocol, and short packets."""

import warnings

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import DATA, assert_agrees, mean_of, rows_of, spread_of

import jaxra
import jaxra.gym
from jaxra import Scenario
from jaxra.cli import main
from jaxra.engine.station import StationMemory
from jaxra.model.cell import cell_of
from jaxra.model.receivers.decoders import decoder_of
from jaxra.protocols import BUILT_IN

PACKET = {"packet_bits": 100, "data_symbols": 100}
ROWS = rows_of(DATA / "network.csv")


def simulated(protocol, scenario, **sizes):
    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        return jaxra.simulate(protocol, scenario, **sizes)


# Each protocol, both receivers, both kinds of neighbours, one round and eight, and both lengths of packet.
@pytest.mark.parametrize("row", spread_of(ROWS, 4, 0, 5, 10, 13, 18, 19))
def test_the_reference_values(row):
    level = float(row["neighbour_power"])
    changes = {"neighbour_power": level} if level else {"neighbours": "cells"}
    if row["receiver"] == "1":
        changes |= {"receiver": "zf"} | {name: row[name] for name in ("decoding_rounds", *PACKET)}
    scenario = Scenario(num_ues=row["num_ues"], **changes)
    result = simulated(BUILT_IN[row["protocol"]](), scenario, num_trials=64 if level else 18, num_blocks=256)
    names = {"failure": "failure_probability", "mean_attempts": "mean_attempts", "pilot_energy": "energy"}
    for theirs, ours in (names | {"omega": "mean_interference"}).items():
        assert_agrees(getattr(result, ours), float(row[theirs]), float(row[f"{theirs}_se"]))
    assert (result.neighbour_level is None) == (not level)


def lone_sinrs(rng, snr, antennas, count):
    """Explicit antennas, for a UE that is alone on one of 10 pilots."""
    h, noise = (rng.normal(size=(2, count, antennas, 2)) @ [1, 1j]) / np.sqrt(2)
    y = np.sqrt(10 * snr) * h + noise
    return snr * np.abs((y.conj() * h).sum(axis=1)) ** 2 / (np.abs(y) ** 2).sum(axis=1)


LONE = {"population": jaxra.Population([-8.0]), "interference": False, "max_attempts": 1, "num_antennas": 16}


@pytest.mark.parametrize(
    "changes", [{}, {"receiver": "mr"}, {"receiver": "mr", "sinr_model": "channels"}], ids=str
)
@pytest.mark.slow_but_first
def test_a_lone_packet_follows_the_normal_approximation(changes):
    sinr = lone_sinrs(np.random.default_rng(0), 10**-0.8, 16, 100_000)
    margin = (40 * np.log1p(sinr) - 45 * np.log(2)) / np.sqrt(40 * (1 - (1 + sinr) ** -2))
    scenario = Scenario(arrivals_per_block=[1] * 128, packet_bits=45, data_symbols=40, **LONE, **changes)
    result = simulated(jaxra.Baseline(), scenario, num_trials=64)
    assert_agrees(result.failure_probability, mean_of(stats.norm.sf(margin)))
    assert result.energy_with_data.value == pytest.approx(10 + 10 + 40)


def test_a_table_of_error_rates_decides_in_place_of_the_packet(tmp_path):
    (tmp_path / "rates.csv").write_text("sinr_db,error_rate\n3,0.001\n-3,1\n")
    scenario = Scenario(arrivals_per_block=[1] * 128, error_rates=tmp_path / "rates.csv", **LONE)
    assert scenario == scenario.replace(error_rates="-3,1;3,0.001")
    sinr_db = 10 * np.log10(lone_sinrs(np.random.default_rng(0), 10**-0.8, 16, 100_000))
    expected = mean_of(10 ** np.interp(sinr_db, [-3, 3], [0, -3]))
    assert_agrees(simulated(jaxra.Baseline(), scenario, num_trials=64).failure_probability, expected)


def decoded_share(scenario):
    cell = jaxra.build_cell(jaxra.Baseline(), scenario)
    ues = jaxra.draw_ues(jax.random.key(0), cell, (1500, 12))
    return mean_of(
        jax.jit(jaxra.ra_block)(jax.random.key(1), jaxra.Baseline(), cell, ues).admitted.mean(axis=1)
    )


@pytest.mark.parametrize("receiver", ["mr", "zf"])
@pytest.mark.slow_but_first
def test_the_sinr_with_no_antenna_axis_decodes_at_most_8_percent_fewer_than_explicit_channels(receiver):
    scenario = Scenario(receiver=receiver, decoding_rounds=3, num_antennas=48, neighbour_power=0.1, **PACKET)
    closed, explicit = (decoded_share(scenario.replace(sinr_model=model)) for model in ("auto", "channels"))
    slack = 4.5 * np.hypot(closed.stderr, explicit.stderr)
    assert 0.92 * explicit.value - slack < closed.value < explicit.value + slack


@pytest.mark.parametrize(("copies", "failure"), [((1, 1), 0.5), ((1, 2), None), ((2, 2), 1.0)])
@pytest.mark.slow
def test_admit_reads_each_senders_class(copies, failure):
    class ByClass(jaxra.Baseline):
        def admit(self, contest):
            count = jnp.where(contest.repeats, jnp.array(copies)[contest.access_class], 0)
            slots = jnp.stack([contest.pilot, contest.pilot ^ 1])
            return jaxra.Verdict(count, contest.decode(jnp.arange(2)[:, None] < count, slots), pilots=slots)

    scenario = Scenario(
        arrivals_per_block=[2] * 128,
        num_pilots=2,
        max_attempts=1,
        class_shares=(0.5, 0.5),
        interference=False,
    )
    by_class = simulated(ByClass(), scenario, num_trials=32).by_class.failure_probability
    assert_agrees(by_class, np.array([failure] * 2 if failure else [0.25, 0.5]))


@pytest.mark.parametrize("receiver", ["collision", "mr"])
@pytest.mark.slow
def test_admit_reads_each_senders_sinr(receiver):
    class Picky(jaxra.Baseline):
        def admit(self, contest):
            passes = contest.sinr() > 10
            return jaxra.Verdict(contest.repeats, passes & ((contest.repeaters == 1) | (receiver == "mr")))

    def admitted(protocol, **changes):
        cell = jaxra.build_cell(protocol, Scenario(receiver=receiver, **changes))
        ues = jaxra.draw_ues(jax.random.key(0), cell, (100, 5))
        return jax.jit(jaxra.ra_block)(jax.random.key(1), protocol, cell, ues).admitted

    assert 0 < (own := admitted(Picky())).mean() < 0.6
    assert np.array_equal(own, admitted(jaxra.Baseline(), min_sinr_db=10))


@pytest.mark.slow
@pytest.mark.parametrize(("load", "failure"), [(14_000, 0.037), (45_000, 0.91)])
def test_grant_free_data_agrees_with_a_simulation_of_the_symbols(load, failure):
    scenario = Scenario.preset("grant_free", num_ues=load, **PACKET)
    result = simulated(jaxra.Baseline(), scenario, num_trials=8, num_blocks=64, warmup_blocks=64)
    assert_agrees(result.failure_probability, failure, stderr=0.005)


@pytest.mark.slow
def test_grant_free_data_needs_more_than_a_declared_pilot():
    bare = Scenario(num_pilots=24, pilot_length=12, num_antennas=8, neighbour_power=0.01)
    easy, hard = (decoded_share(bare.replace(packet_bits=bits, data_symbols=100)).value for bits in (1, 400))
    assert hard < 0.5 * decoded_share(bare).value < 0.5 * easy


@pytest.mark.slow
def test_steps_and_an_environment_agree_with_simulate():
    scenario = Scenario(neighbours="cells", num_ues=150, burst_blocks=10, min_sinr_db=0, bar_retries=True)
    state = jaxra.init(jax.random.key(0), jaxra.SUCRe(), scenario.replace(bar_retries=None), num_cells=7 * 16)
    state, steps = jax.lax.scan(lambda state, _: jaxra.step(state), state, length=80)
    assert state.valid and steps.done[-1].all()
    expected = simulated(jaxra.SUCRe(), scenario, num_trials=18).failure_probability
    assert_agrees(mean_of(steps.failures.sum(axis=0).reshape(16, 7).mean(axis=1) / 150), expected)

    env = gymnasium.make(
        "jaxra/RandomAccess-v0", protocol=jaxra.SUCRe(), scenario=scenario, blocks_per_step=80
    )
    env.reset(seed=0)
    *_, ended, _, info = env.step(np.ones(1))
    assert ended and info["admissions"] + info["failures"] == 7 * 150


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("both packet_bits and data_symbols", lambda: Scenario(packet_bits=100)),
        ("data_symbols must be between 2", lambda: Scenario(packet_bits=100, data_symbols=0)),
        ("sinr_model=mean", lambda: Scenario(receiver="zf", sinr_model="mean", **PACKET)),
        ("rate that falls", lambda: Scenario(error_rates="0,0.1;3,1")),
        ("population lacks", lambda: Scenario(neighbours="cells", population=jaxra.Population([3.0]))),
        ("network of APs", lambda: Scenario(neighbours="cells", num_aps=4)),
        ("collisions cannot", lambda: jaxra.collisions(jaxra.SUCRe(), Scenario(neighbours="cells"))),
        (
            "multiple of 7",
            lambda: jaxra.init(jax.random.key(0), jaxra.SUCRe(), Scenario(neighbours="cells"), num_cells=8),
        ),
        ("cell-free protocol", lambda: jaxra.simulate(jaxra.BCF(), Scenario(num_aps=4, **PACKET))),
    ],
)
def test_what_cannot_work_is_refused_by_name(message, call, no_compiling):
    with pytest.raises(jaxra.InputError, match=message):
        call()


@pytest.mark.slow
def test_learned_net_meets_its_target():
    scenario = Scenario(neighbours="cells", receiver="zf", decoding_rounds=8, **PACKET)
    assert (
        jaxra.simulate(jaxra.LearnedNet(), scenario, num_trials=16, num_blocks=256).failure_probability.high
        < 0.18
    )


@pytest.mark.slow
def test_learned_net_beats_the_published_protocols_even_from_overload():
    scenario = jaxra.Scenario(
        neighbours="cells", receiver="zf", decoding_rounds=8, packet_bits=100, data_symbols=100
    )
    result = jaxra.simulate(jaxra.LearnedNet(), scenario, num_trials=4, start="overload")
    assert result.failure_probability.value < 0.18 + 4.5 * result.failure_probability.stderr


def test_error_rates_fall_linearly_to_a_rate_of_0():
    decoder = decoder_of(Scenario(error_rates=DATA / "cases" / "rates_zero.csv"))
    uniform = (np.arange(1000) + 0.5) / 1000
    for sinr_db, rate in ((-3, 1), (-1, 0.8**0.5), (0.4, 0.64), (1.5, 0.2), (3, 0)):
        decoded = decoder.decodes(jnp.full(1000, 10 ** (sinr_db / 10)), np.log(uniform), cancelled=0)
        assert 1 - decoded.mean() == pytest.approx(rate, abs=0.002)
    assert 10 * np.log10(decoder.min_sinr) == pytest.approx(0.75, abs=0.01)


def test_the_running_mean_forgets_an_empty_start_but_not_the_silence_before_a_burst():
    def mean_after(blocks, **changes):
        cell = cell_of(jaxra.SUCRe(), Scenario(neighbours="cells", **changes))
        memory = StationMemory.empty(jaxra.SUCRe(), cell, 1)
        for block, heard in enumerate(blocks):
            memory = memory.after(None, jaxra.SUCRe(), cell, interference=np.float32(heard), block=block)
        return float(memory.mean_interference[0])

    filling = [0] * 19 + [1] * 365
    assert mean_after(filling) == pytest.approx(1, abs=1e-3)
    assert mean_after(filling, burst_blocks=400) == pytest.approx(1 - 0.99**365, rel=1e-4)
    assert mean_after([1] * 300 + [0] * 100) == pytest.approx(0.99**100, rel=1e-4)


SWINGING = Scenario(num_ues=11_000, neighbours="cells", receiver="zf", decoding_rounds=8, **PACKET)


@pytest.mark.slow
@pytest.mark.parametrize(("warmup_blocks", "remedy"), [(128, "warmup_blocks"), (None, "num_blocks")])
def test_a_window_that_sees_a_part_of_a_swing_warns(warmup_blocks, remedy):
    with pytest.warns(jaxra.JaxraWarning, match=f"raise {remedy}"):
        jaxra.simulate(jaxra.SUCRe(), SWINGING, num_trials=8, num_blocks=64, warmup_blocks=warmup_blocks)


@pytest.mark.slow
def test_a_decile_with_no_failure_has_a_bound_that_says_something():
    strongest = simulated(jaxra.SUCRe(), SWINGING, num_trials=4, num_blocks=128).by_gain.failure_probability[
        -1
    ]
    assert strongest.value < 0.002 and strongest.high < 0.25


@pytest.mark.slow
def test_a_table_counts_the_energy_of_the_data(capsys):
    flags = "--neighbours=cells --receiver=zf --decoding_rounds=8 --packet_bits=100 --data_symbols=100"
    main(["simulate", "--protocols=sucre,sucre", *flags.split(), "--num_trials=8"])
    header, row = capsys.readouterr().out.splitlines()[-4:-2]
    assert header.endswith("Energy with data")
    assert float(row.split()[-3]) == pytest.approx(131, abs=2)


@pytest.mark.slow
def test_hybrid_turns_to_acbpc_in_crowded_cells():
    crowded = Scenario(neighbours="cells", num_ues=25_000)
    hybrid, acbpc = (jaxra.simulate(each, crowded, num_trials=8) for each in (jaxra.Hybrid(), jaxra.ACBPC()))
    assert hybrid.reports["acbpc_share"].value > 0.99
    assert_agrees(hybrid.failure_probability, acbpc.failure_probability)
