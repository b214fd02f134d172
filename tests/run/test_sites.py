"""Any network: tables of gains, 19 sites, 3GPP's path loss and shared pilots."""

import warnings

import jax
import numpy as np
import plain
import pytest
from support import DATA, SIGMAS, assert_agrees, mean_of, rows_of, spread_of

import jaxra
from jaxra import Baseline, Population, Scenario, SUCRe
from jaxra.model.network import hexagon
from jaxra.model.network.urban import UrbanLaw
from jaxra.protocols import BUILT_IN

PACKETS = {"receiver": "zf", "decoding_rounds": 8, "packet_bits": 100, "data_symbols": 100}
THREE = Scenario(neighbours="cells", population=DATA / "three_sites.csv", num_ues=7000)
ROWS = sorted(
    rows_of(DATA / "sites.csv"), key=lambda row: not (row["failure_by_cell"] and row["packets"] == "1")
)


def quietly(*subjects, **settings):
    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        return jaxra.simulate(*subjects, **settings)


# The table, both kinds of pilots with and without packets, 19 sites, and both urban laws.
@pytest.mark.parametrize(
    "row", spread_of(ROWS, 0, 1, 5, 8, 12, 15, 17), ids=lambda row: "-".join(list(row.values())[:11])
)
def test_a_reference_row(row):
    own = {"sucre": "bias", "acbpc": "target_snr_db"}.get(row["protocol"])
    protocol = BUILT_IN[row["protocol"]](**({own: row[own]} if own else {}))
    names = ["pilot_reuse", "num_ues", "max_attempts"]
    names += [] if row["failure_by_cell"] else ["propagation", "num_sites", "cell_radius_m"]
    network = THREE if row["failure_by_cell"] else Scenario(neighbours="cells")
    scenario = network.replace(
        **{name: row[name] for name in names}, **(PACKETS if row["packets"] == "1" else {})
    )
    result = quietly(protocol, scenario, num_trials=16 if row["failure_by_cell"] else 6)
    failure, stderr = result.failure_probability, float(row["failure_se"])
    of_the_table = 0 if row["failure_by_cell"] else 0.01
    assert abs(failure.value - float(row["failure"])) < of_the_table + SIGMAS * np.hypot(
        failure.stderr, stderr
    )
    if row["failure_by_cell"]:
        expected = np.array(row["failure_by_cell"].split(), float)
        assert_agrees(result.by_cell.failure_probability, expected, 0.0005 + 2 * stderr)
        homes = np.bincount(THREE.population.bs_gain_db.argmax(axis=1))
        assert_agrees(result.by_cell.share, homes / homes.sum())
        assert jaxra.plot_map(result).axes[0].collections
        assert result.counts.arrivals == result.counts.admitted + result.counts.failed + result.counts.waiting


@pytest.mark.parametrize(
    ("name", "seen", "hidden"),
    [
        ("uma", [72.94, 86.24, 109.73, 137.68], [82.51, 106.14, 144.76, 172.08]),
        ("umi", [69.86, 88.41, 119.31, 147.27], [76.76, 107.94, 143.19, 167.86]),
    ],
)
def test_the_path_losses_are_those_of_ns3(name, seen, hidden):
    law = UrbanLaw.of(Scenario(propagation=name, carrier_ghz=5))
    assert np.allclose(law.losses_db(np.array([10.0, 100, 1000, 5000])), [seen, hidden], atol=0.006)


@pytest.mark.parametrize("num_sites", hexagon.SIZES)
def test_every_site_of_a_torus_sees_the_others_alike(num_sites):
    places = hexagon.stations(num_sites)
    assert np.allclose(places[1:], -places[:0:-1])
    distances = sorted(np.abs(places[1:]) ** 2 / 3)
    assert np.allclose(distances, np.repeat([1, 3, 4], 6)[: num_sites - 1])


def test_the_link_budget_sets_the_gains_of_one_urban_cell():
    def cell(**changes):
        return jaxra.build_cell(SUCRe(), Scenario(propagation="uma", **changes))

    usual, louder = cell(), cell(ue_power_mw=200, noise_dbm=-101)
    assert louder.decile_edges / usual.decile_edges == pytest.approx(2 * 10**0.7, rel=1e-4)
    assert usual.mean_uplink == pytest.approx(
        10 * Scenario(propagation="uma").network.reference_ues().neighbour_gain.mean(), rel=1e-3
    )


def two_ues(**changes):
    """One UE in each of two cells, or both in one, that always send on the one pilot."""
    table = Population(bs_gain_db=[[10, 0], [0, 10]])
    always = {"num_ues": 1, "activation_probability": 1, "max_attempts": 1, "num_pilots": 1}
    return Scenario(neighbours="cells", population=table, **always | changes)


@pytest.mark.parametrize("changes", [{"receiver": "mr"}, {"min_sinr_db": 0}], ids=["mr", "collision"])
@pytest.mark.slow
def test_more_antennas_do_not_remove_pilot_contamination(changes):
    def sinr_db(pilot_reuse):
        table = jaxra.events(Baseline(), two_ues(num_antennas=10_000, pilot_reuse=pilot_reuse, **changes))
        alone = table.groupby(["block", "cell"]).filter(lambda ues: len(ues) == 1)
        return alone.sinr_db.to_numpy()

    # The other UE is 10 dB weaker, so the limit is 20 dB.
    assert np.allclose(sinr_db("shared"), 20, atol=0.1)
    assert sinr_db("scrambled").min() > 35


@pytest.mark.parametrize("receiver", ["mmse", "mr", "zf"])
@pytest.mark.slow
def test_explicit_channels_under_shared_pilots_are_those_of_plain_numpy(receiver):
    rng = np.random.default_rng(0)
    gains = 10 ** (rng.uniform(-8, 8, (12, 3)) / 10)
    cell = {
        "num_pilots": 4,
        "num_antennas": 8,
        "receiver": receiver,
        "sinr_model": "channels",
        "min_sinr_db": -2,
    }
    scenario = two_ues(pilot_reuse="shared", num_ues=2, **cell).replace(population=10 * np.log10(gains))

    def failure():
        ues, pilots = gains[rng.integers(len(gains), size=6)], rng.integers(4, size=6)
        decoded = [
            plain.decoded_by_channels(
                rng,
                plain.complex_normal(rng, 6, 8),
                ues[:, bs],
                pilots,
                4,
                receiver,
                rounds=1,
                residual=0,
                min_sinr=10**-0.2,
            )
            for bs in range(3)
        ]
        return 1 - np.choose(ues.argmax(axis=1), decoded).mean()

    result = quietly(Baseline(), scenario, warmup_blocks=0, num_blocks=256, num_trials=16)
    assert_agrees(result.failure_probability, mean_of([failure() for _ in range(3000)]))


@pytest.mark.parametrize("estimator", ["gamma", "ml"])
@pytest.mark.slow
def test_the_engines_agree_under_shared_pilots(estimator):
    scenario = THREE.replace(
        pilot_reuse="shared", num_antennas=8, num_ues=4000, max_attempts=2, estimator=estimator
    )
    reduced, antenna = (quietly(SUCRe(), scenario, engine=e, num_trials=16) for e in ("reduced", "antenna"))
    assert_agrees(reduced.by_cell.failure_probability, antenna.by_cell.failure_probability)


@pytest.mark.parametrize(
    ("protocol", "changes"),
    [
        (SUCRe(), {"num_ues": 300, "burst_blocks": 20, "barring": "dynamic", "pilot_reuse": "shared"}),
        (SUCRe(), {"num_ues": 40, "persistent": True, "activation_probability": 0.05}),
        (jaxra.IRSA(), {"num_ues": 1000, "pilot_reuse": "shared", **PACKETS}),
        (jaxra.SUCRGBPA(), {"pilot_reuse": "shared", "packet_bits": 100, "data_symbols": 100}),
        (
            SUCRe(),
            {"num_ues": 2000, "pilot_reuse": "shared", "channel": "rician", "coherence_blocks": 5}
            | {"num_antennas": 12, "receiver": "mmse", "decoding_rounds": 2},
        ),
    ],
    ids=["burst", "devices", "copies", "own step 3", "lasting rician"],
)
@pytest.mark.slow
def test_a_table_combines_with_the_other_features(protocol, changes):
    sizes = {} if "burst_blocks" in changes else {"num_blocks": 128, "warmup_blocks": 128}
    result = quietly(protocol, THREE.replace(**changes), num_trials=8, **sizes)
    counts = result.counts
    assert counts.arrivals == counts.admitted + counts.failed + counts.waiting + counts.dropped
    assert counts.admitted > counts.arrivals / 10
    assert_agrees(result.by_cell.share, np.bincount(THREE.population.bs_gain_db.argmax(axis=1)) / 600, 0.02)
    if "burst_blocks" in changes:
        assert counts.waiting == 0 and result.clearing_blocks.value > 20


@pytest.mark.slow
def test_step_counts_each_arrival_in_the_cell_that_serves_it():
    state = jaxra.init(jax.random.key(0), SUCRe(), THREE, num_cells=6)
    state, steps = jax.lax.scan(lambda state, _: jaxra.step(state), state, length=200)
    shares = np.bincount(THREE.population.bs_gain_db.argmax(axis=1)) / 600
    assert state.valid and (steps.backlog >= 0).all()
    assert_agrees(mean_of(steps.arrivals), np.tile(21 * shares, 2))


def test_a_file_of_gains_keeps_its_gaps(tmp_path):
    (tmp_path / "ues.csv").write_text("bs_gain_db_1,bs_gain_db_0,bs_gain_db_2\n3,,1\n2,9,\n")
    scenario = Scenario(neighbours="cells", population=tmp_path / "ues.csv")
    assert scenario.population == Population(bs_gain_db=[[np.nan, 3, 1], [9, 2, -np.inf]])
    scenario.population.save(tmp_path / "again.csv")
    assert Population.from_csv(tmp_path / "again.csv") == scenario.population
    with pytest.warns(jaxra.JaxraWarning, match="unless neighbours=cells"):
        jaxra.init(jax.random.key(0), SUCRe(), scenario.replace(neighbours="paper"))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"population": np.zeros((2, 513))}, "513 BSs.* limit is 512"),
        ({"population": {"bs_gain_db_0": [1], "bs_gain_db_2": [2]}}, "no bs_gain_db_1"),
        ({"population": Population([5, 25])}, "bs_gain_db_0"),
        ({"population": np.eye(2), "finite_pool": True}, "finite_pool"),
        ({"num_sites": 12}, "num_sites must be 7 or 19"),
        ({"propagation": "uma", "carrier_ghz": 200}, "carrier_ghz"),
        ({"propagation": "umi", "min_distance_m": 5}, "min_distance_m"),
        (
            {"propagation": "uma", "num_sites": 19, "cell_radius_m": 1200},
            "cell_radius_m must be at most 1147",
        ),
        ({"pilot_reuse": "shared", "num_pilots": 40, "pilot_length": 10}, "pilot_reuse=shared"),
    ],
)
def test_a_bad_network_is_refused_by_name(changes, named):
    with pytest.raises(jaxra.InputError, match=named):
        Scenario(neighbours="cells", **changes)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"pilot_reuse": "shared"}, "pilot_reuse has no effect unless neighbours=cells"),
        ({"propagation": "uma", "edge_snr_db": 3}, "edge_snr_db has no effect with propagation=uma"),
        ({"carrier_ghz": 2}, "carrier_ghz has no effect"),
    ],
)
def test_an_idle_setting_is_named(changes, named):
    with pytest.warns(jaxra.JaxraWarning, match=named):
        jaxra.init(jax.random.key(0), SUCRe(), Scenario(**changes))


@pytest.mark.parametrize("no_path", [[], [[-np.inf] * 3] * 2], ids=["ties", "ties and outage"])
def test_equally_strong_bss_share_their_ues_evenly(no_path):
    places = Population(bs_gain_db=[[10, 10, 0], [0, 10, 10], [10, 0, 10], [5, 5, 5], *no_path])
    cell = jaxra.build_cell(SUCRe(), Scenario(neighbours="cells", population=places))
    ues = jaxra.draw_ues(jax.random.key(0), cell, 6000)
    is_home = np.asarray(ues.home)[:, None] == np.arange(3)
    assert_agrees(mean_of(is_home), 1 / 3)
    assert not np.asarray(ues.cross_gains)[is_home].any()
    with np.errstate(divide="ignore"):
        drawn_db = np.round(10 * np.log10(np.where(is_home, ues.gain[:, None], ues.cross_gains)))
    assert set(map(tuple, drawn_db[drawn_db.min(axis=1) >= 0])) == set(map(tuple, places.bs_gain_db[:4]))


@pytest.mark.slow
def test_each_ring_of_an_urban_cell_holds_the_ues_that_its_label_says():
    urban = Scenario(neighbours="cells", propagation="uma", cell_radius_m=289, max_attempts=1)
    rings = jaxra.simulate(Baseline(), urban, num_trials=8, num_blocks=64, warmup_blocks=0).by_distance
    distances_m = jaxra.draw_ues(jax.random.key(0), jaxra.build_cell(Baseline(), urban), 40_000).distance_m
    ring = np.searchsorted(rings.edges_m, distances_m)[:, None] - 1
    assert_agrees(rings.share, mean_of(ring == np.arange(10)))
    assert rings.edges_m[-2] == 289 and rings.share.value[-2:] == pytest.approx([0.07, 0.25], abs=0.01)
