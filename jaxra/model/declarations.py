"""Every parameter of a scenario, declared once: its group, its default, its help and its range.

The flags, the axes of a sweep, the help's sections, the keys of cached samples and what the surrogate covers
all follow from here. Stored files know these in their order, so a new one goes at the end.
"""

import dataclasses
import functools
from typing import cast

from jaxra.io.population import Population
from jaxra.io.quantities import TIME_UNITS
from jaxra.io.traces import MeanTrace, TimeLog, Trace
from jaxra.parameters import Group, specs

MAX_ATTEMPTS = 10_000
MAX_PROFILE_BLOCKS = 50_000
MAX_CLASSES = 16
MAX_APS = 4096
MAX_SITES = 512
MAX_DECODING_ROUNDS = 100
MAX_QUEUE_LENGTH = 64
MAX_UES = 10**12
_BY_CHANNEL = cast(float, None)
"""The scenario puts the channel's own default in its place."""

POOL = Group("The load", in_surrogate=True)
ARRIVALS = Group("Loads that vary")
DEVICES = Group("Persistent devices")
BATTERY = Group("The devices' energy")
RADIO = Group("Pilots, antennas and fading", in_surrogate=True, in_one_block=True)
COHERENCE = Group("Fading that lasts")
RECEIVER = Group("Decoding in step 3", in_surrogate=True, in_one_block=True)
PACKET = Group("Short packets", in_one_block=True)
GRANT_FREE = Group("Grant-free access", in_one_block=True)
UES = Group("The UEs' gains", shapes_the_ues=True, in_surrogate=True, in_one_block=True)
HEXAGON = Group("The hexagonal cell", shapes_the_ues=True, in_surrogate=True, in_one_block=True)
CITY = Group("3GPP's cities", shapes_the_ues=True, in_surrogate=True, in_one_block=True)
NEIGHBOURS = Group("The neighbouring cells", shapes_the_ues=True, in_surrogate=True, in_one_block=True)
CELLS = Group("Networks of cells", in_surrogate=True, in_one_block=True)
APS = Group("Cell-free networks", shapes_the_ues=True, in_surrogate=True, in_one_block=True)
RETRIES = Group("Retries", in_surrogate=True)
TIMING = Group("Timing", in_surrogate=True)
DEADLINE = Group("The deadline")
CLASSES = Group("Classes of UEs", in_surrogate=True, in_one_block=True)
BARRING = Group("Barring")
HANDSHAKE = Group("The handshake")
RESULTS = Group("Results", in_surrogate=True)
GROUPS = tuple(each for each in list(globals().values()) if isinstance(each, Group))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Parameters:
    """The flat values. `Scenario` adds their checks, and hands them to their owners."""

    num_ues: int = POOL.add(15_000, "Inactive UEs K0; in a burst, the UEs that arrive.", low=1, high=MAX_UES)
    activation_probability: float = POOL.add(0.001, "Chance Pa that a UE arrives in a block.", low=0, high=1)
    num_pilots: int = RADIO.add(10, "RA pilots τp.", low=1, high=65_536)
    num_antennas: int = RADIO.add(100, "Antennas M of the BS, or of each AP.", low=1, high=65_536)

    cell_radius_m: float = HEXAGON.add(250.0, "Hexagon radius to a corner, in m.", low=1e-3)
    min_distance_m: float = HEXAGON.add(25.0, "Distance of the nearest UE, in m.", low=1e-6)
    path_loss_exponent: float = UES.add(
        _BY_CHANNEL, "Exponent κ (default 3.8; los 2.6; APs 3.67).", low=0, high=10
    )
    shadowing_db: float = UES.add(_BY_CHANNEL, "Shadowing, in dB (default 8; los 4; APs 0).", low=0, high=30)
    edge_snr_db: float = HEXAGON.add(
        _BY_CHANNEL, "Median full-power SNR at a corner, in dB (default 0; los 33).", low=-100, high=100
    )
    population: Population | None = UES.add(None, "A file of UEs to use in place of the hexagon.")
    interference: bool = NEIGHBOURS.add(True, "Whether the six neighbour cells are active.")
    uplink_interference_db: float | None = NEIGHBOURS.add(
        None,
        "Constant ω at full power, in dB over noise, in place of the neighbours' UEs.",
        low=-100,
        high=100,
    )
    gain_error_std: float = UES.add(0.0, "Relative error σβ of a UE's estimate of its gain.", low=0, high=10)

    channel: str = RADIO.add(
        "rayleigh", "Small-scale fading.", choices=("rayleigh", "correlated", "los", "rician")
    )
    correlation: float = RADIO.add(0.7, "Correlation r of adjacent antennas, if correlated.", low=0, high=1)
    power_backoff_db: float = RADIO.add(0.0, "Largest random power back-off, in dB.", low=0, high=100)
    estimator: str = RADIO.add("gamma", "The UEs' estimator of α.", choices=("gamma", "simple", "ml"))
    min_sinr_db: float | None = RECEIVER.add(
        None, "SINR that step 3 needs, in dB (default: none; 0 under mr, zf and mmse).", low=-100, high=100
    )

    max_attempts: int = RETRIES.add(
        10, "Attempts before a UE gives up.", low=1, high=MAX_ATTEMPTS, search=(1, 32)
    )
    retry_probability: float = RETRIES.add(
        0.5, "Chance that a waiting UE tries in a block.", low=1e-4, high=1, search=(0.02, 1)
    )
    backoff_window: int | None = RETRIES.add(
        None,
        "Wait a uniform 1 to this many blocks, in place of retry_probability.",
        low=1,
        high=100_000,
        search=(1, 128),
    )
    burst_blocks: int | None = ARRIVALS.add(
        None, "All UEs arrive once, over this many blocks.", low=1, high=MAX_PROFILE_BLOCKS
    )
    num_ues_per_block: tuple[int, ...] | None = ARRIVALS.add(
        None, "K0 in each block, in place of num_ues: a file, or a list. 5000x300 holds 5000 for 300 blocks."
    )
    num_rings: int = RESULTS.add(9, "Distance rings of equal width in the results.", low=1, high=100)

    bs_power_db: float = RADIO.add(0.0, "The BS's power q over a UE's full power, in dB.", low=-100, high=100)
    neighbour_load: float = NEIGHBOURS.add(
        1.0, "Active UEs in each neighbour cell, over τp.", low=0, high=100
    )
    neighbour_power: float | str = NEIGHBOURS.add(
        "mean",
        "The neighbour cells' power: the run's mean, that of a first_attempt, or a share of full power.",
        low=0,
        high=1,
        words=("mean", "first_attempt"),
        tunable=False,
    )

    burst_shape: str = ARRIVALS.add(
        "beta", "The law of a burst's arrival times.", choices=("beta", "uniform")
    )
    arrivals_per_block: Trace | None = ARRIVALS.add(
        None, "A file with the exact number of arrivals in each block."
    )
    finite_pool: bool = ARRIVALS.add(False, "A UE that is in the system does not arrive again.")
    class_shares: tuple[float, ...] | None = CLASSES.add(
        None, "Each class's share of the UEs, as in 0.1,0.9."
    )

    block_ms: float = TIMING.add(10.0, "Time from one RA block to the next, in ms.", low=1e-3, high=1e6)
    backoff_ms: float | None = RETRIES.add(
        None, "Wait a uniform 0 to this many ms, in place of retry_probability.", low=0, high=1e9, scale=20
    )
    dead_time_ms: float = RETRIES.add(
        0.0, "Time until a UE knows that an attempt failed, in ms.", low=0, high=1e9
    )
    deadline_ms: float | None = DEADLINE.add(
        None, "A UE fails unless it is connected by then, in ms.", low=0, high=1e12
    )

    barring: str = BARRING.add(
        "static",
        "Who sets the barring factor: you, the BS from what it observes, or a genie who counts the UEs.",
        choices=("static", "dynamic", "ideal"),
    )
    barring_factor: float = BARRING.add(
        1.0, "Chance of passing static barring.", low=0, high=1, search=(0.05, 1)
    )
    class_barring_factors: tuple[float, ...] | None = BARRING.add(
        None, "Each class's chance of passing. It multiplies the common factor."
    )
    barring_time_ms: float | None = BARRING.add(
        None, "A barred UE waits 0.7 to 1.3 times this, in ms (default: one block).", low=0, high=1e9
    )
    bar_retries: bool | None = BARRING.add(None, "Bar retries too (default: unless barring is static).")
    barring_load: float = BARRING.add(
        1.0,
        "Senders per pilot that dynamic and ideal barring aim at.",
        low=0.01,
        high=100,
        scale=1,
        search=(0.1, 10),
    )

    miss_probability: float = HANDSHAKE.add(
        0.0, "Chance m of missing a lone first preamble; the i-th is missed with m^i.", low=0, high=1
    )
    max_grants: int | None = HANDSHAKE.add(None, "Most UEs that one block admits.", low=1, high=10**9)
    grants_per_ms: int | None = TIMING.add(
        None, "Grants in each 1 ms subframe; adds to the delay.", low=1, high=10**9
    )
    handshake_ms: float = TIMING.add(
        0.0, "From preamble to connection if nothing is lost, in ms.", low=0, high=1e6
    )
    msg3_loss: float = HANDSHAKE.add(0.0, "Chance that a copy of Msg3 is lost.", low=0, high=0.999)
    msg4_loss: float = HANDSHAKE.add(0.0, "Chance that a copy of Msg4 is lost.", low=0, high=0.999)
    max_message_sends: int = HANDSHAKE.add(
        5, "Most copies of Msg3, and of Msg4.", low=1, high=1000, search=(1, 16)
    )
    msg3_round_trip_ms: float = HANDSHAKE.add(8.0, "Time lost with a copy of Msg3, in ms.", low=0, high=1e6)
    msg4_round_trip_ms: float = HANDSHAKE.add(5.0, "Time lost with a copy of Msg4, in ms.", low=0, high=1e6)
    contention_timer_ms: float = HANDSHAKE.add(
        48.0, "Longest time from the last Msg3 to Msg4, in ms.", low=6, high=1e9
    )

    num_aps: int | None = APS.add(
        None, "APs on a grid in a square, in place of the hexagon.", low=1, high=MAX_APS
    )
    ap_positions_m: tuple[tuple[float, float], ...] | None = APS.add(
        None, "The APs' places, as in 0,0;50,120, or a file with the columns x_m and y_m."
    )
    area_side_m: float = APS.add(400.0, "Side of the square, in m.", low=1e-3, high=1e7)
    ap_height_m: float = APS.add(10.0, "Height of the APs above the UEs, in m.", low=0.01, high=1e7)
    ap_power_mw: float | None = APS.add(
        None, "An AP's power for each pilot that it serves, in mW (default: 200 / APs).", low=1e-6, high=1e9
    )
    ue_power_mw: float = APS.add(
        100.0,
        "A UE's full power, in mW: among APs, under uma and umi, and for batteries.",
        low=1e-6,
        high=1e9,
    )
    loss_at_1m_db: float = APS.add(30.5, "Path loss at 1 m from an AP, in dB.", low=0, high=200)
    noise_dbm: float = APS.add(
        -94.0, "Noise power, in dBm: among APs, and under uma and umi.", low=-200, high=0
    )

    arrival_times_ms: TimeLog | None = ARRIVALS.add(None, "A file with the time at which each UE arrives.")
    mean_arrivals_per_block: MeanTrace | None = ARRIVALS.add(
        None, "A file with the mean of the Poisson arrivals in each block."
    )
    background_ues: int | None = ARRIVALS.add(
        None, "K0 of a steady load, on top of which a burst or a trace arrives.", low=1, high=MAX_UES
    )

    receiver: str = RECEIVER.add(
        "collision",
        "Who step 3 decodes: a UE alone on its pilot, or whoever reaches min_sinr_db after combining.",
        choices=("collision", "mr", "zf", "mmse"),
    )
    decoding_rounds: int = RECEIVER.add(
        1, "Rounds of decoding; each cancels the UEs that it decodes.", low=1, high=MAX_DECODING_ROUNDS
    )
    residual_db: float | None = RECEIVER.add(
        None, "What is left of a cancelled UE's power, in dB (default: nothing).", low=-100, high=0
    )
    sinr_model: str = RECEIVER.add(
        "auto",
        "The SINR: its mean over Rayleigh fading, that of each block's channels, or the mean if it is tight.",
        choices=("auto", "mean", "channels"),
    )

    pilot_length: int | None = GRANT_FREE.add(
        None,
        "Symbols L in a pilot (default: τp). Below τp, the BS detects which pilots were sent.",
        low=1,
        high=65_536,
    )
    detection_threshold_db: float = GRANT_FREE.add(
        -20.0, "Estimated SNR above which a pilot is declared active, in dB.", low=-100, high=100
    )
    neighbours: str = NEIGHBOURS.add(
        "paper",
        "The other cells: the paper's τp UEs in each, or whole cells that all run the protocol.",
        choices=("paper", "cells"),
    )
    packet_bits: int | None = PACKET.add(
        None, "Bits B of the packet that step 3 must deliver, in place of min_sinr_db.", low=1, high=10**6
    )
    data_symbols: int | None = PACKET.add(
        None, "Symbols n that carry that packet.", low=2, high=10**6, search=(16, 1024)
    )
    error_rates: tuple[tuple[float, float], ...] | None = PACKET.add(
        None, "A decoder's error rate at each SINR in dB: -2,1;0,0.1;2,0, or a file of sinr_db, error_rate."
    )
    persistent: bool = DEVICES.add(False, "num_ues devices stay, each with its own place, queue and memory.")
    queue_length: int = DEVICES.add(
        1,
        "Packets that a device holds, the one being sent included.",
        low=1,
        high=MAX_QUEUE_LENGTH,
        search=(1, 16),
    )
    when_full: str = DEVICES.add(
        "drop_oldest", "Which packet a full queue loses.", choices=("drop_oldest", "drop_newest")
    )
    min_age_blocks: float = DEVICES.add(
        0.0, "A device whose age is below this does not send.", low=0, high=10**6, scale=50
    )
    age_limit_blocks: int = DEVICES.add(1000, "An age above this counts as too old.", low=1, high=10**9)
    symbol_ms: float = BATTERY.add(1 / 14, "Time of one symbol, in ms.", low=1e-9, high=1e3, tunable=False)
    listen_ms: float = BATTERY.add(
        5.0, "Time spent listening in an attempt, in ms.", low=0, high=1e6, tunable=False
    )
    listen_power_mw: float = BATTERY.add(
        50.0, "Power while listening, in mW.", low=0, high=1e6, tunable=False
    )
    sleep_power_mw: float = BATTERY.add(
        0.015, "Power that is always drawn, in mW.", low=1e-9, high=1e6, tunable=False
    )
    battery_wh: float = BATTERY.add(5.0, "Energy in a battery, in Wh.", low=1e-9, high=1e6, tunable=False)
    time_column: str | None = ARRIVALS.add(None, "The column of arrival_times_ms, by name or by number.")
    time_unit: str | None = ARRIVALS.add(
        None, "The unit of its numbers, if it states none (default: ms, or Unix time).", choices=TIME_UNITS
    )
    date_order: str | None = ARRIVALS.add(
        None, "How to read a date such as 03/04/2025.", choices=("day_first", "month_first")
    )
    period_blocks: int | None = DEVICES.add(
        None,
        "A device makes a packet once in this many blocks, from a random phase.",
        low=1,
        high=10**6,
        search=(1, 1024),
    )
    each_row_once: bool = DEVICES.add(False, "The devices are exactly the rows of the population.")
    num_sites: int = NEIGHBOURS.add(7, "Hexagons in a network of cells: 7 or 19.", low=7, high=19)
    propagation: str = HEXAGON.add(
        "power_law",
        "The path loss: the papers' power law, or 3GPP's urban macro or street canyon law.",
        choices=("power_law", "uma", "umi"),
    )
    carrier_ghz: float = HEXAGON.add(3.5, "The carrier of uma and umi, in GHz.", low=0.5, high=100)
    pilot_reuse: str = CELLS.add(
        "scrambled",
        "Whether the cells scramble their pilots, or use the same.",
        choices=("scrambled", "shared"),
    )
    interference_memory_blocks: float = CELLS.add(
        100.0, "Blocks that a BS's running mean of ω remembers.", low=1, high=10_000, tunable=False
    )
    rician_k_db: float = RADIO.add(
        10.0, "Power of the line of sight over the scattered, in dB, if rician.", low=-100, high=100
    )
    coherence_blocks: int | None = COHERENCE.add(
        None,
        "Blocks for which a UE keeps its channel, from its arrival (default: a new one in each step).",
        low=1,
        high=10**9,
    )
    sectors: int = CITY.add(
        1, "Sectors at a site, each with a BS and a cell of its own: 1 or 3.", low=1, high=3
    )
    column_elements: int = CITY.add(
        1, "Elements in the vertical column behind each of the M antennas.", low=1, high=64
    )
    tilt_deg: float = CITY.add(
        12.0, "How far below the horizon that column aims, in degrees.", low=-90, high=90
    )
    indoor_share: float = CITY.add(0.0, "Share of the UEs that are indoors.", low=0, high=1, tunable=False)
    high_loss_share: float = CITY.add(
        0.5, "Share of those whose building has high-loss walls.", low=0, high=1, tunable=False
    )
    reuse_factor: int = CELLS.add(
        1, "With shared pilots, BS j uses those whose number equals j modulo this.", low=1, high=65_536
    )


@functools.cache
def names_in(*groups: Group) -> tuple[str, ...]:
    return tuple(name for name, spec in specs(Parameters).items() if spec.group in groups)
