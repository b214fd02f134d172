"""Seven cells as a compiled scalar loop on one core: SUCRe under `collision`, or `learned_sic` with packets.

Its UEs come from a table that is made before the clock starts, which favours it.
"""

import math

import jax
import numba
import numpy as np

import jaxra
from jaxra.parameters import specs
from parts.peers import (
    ANTENNAS,
    ATTEMPTS,
    PILOTS,
    RATE,
    RATIO,
    ROOM,
    gamma,
    normal_pair,
    random_bits,
    uniform,
)

NUM_CELLS = jaxra.Scenario.num_sites
MEMORY_BLOCKS = jaxra.Scenario.interference_memory_blocks
ROWS = 2**18
ROUNDS = 8
SYMBOLS = 100
NATS = 100 * math.log(2)


def make_tables() -> tuple[np.ndarray, np.ndarray]:
    """Each UE's gains to its own BS and the six others, [ROWS, 7]; and learned_sic's weights, [6, 8]."""
    cell = jaxra.build_cell(jaxra.SUCRe(), jaxra.Scenario(neighbours="cells"))
    ues = jax.device_get(jaxra.draw_ues(jax.random.key(0), cell, ROWS))
    weights = [getattr(jaxra.LearnedSIC(), name) for name in specs(jaxra.LearnedSIC)][:6]
    return np.column_stack([ues.gain, ues.cross_gains[:, 1:]]), np.array(weights)


@numba.njit(fastmath=True, inline="always")
def learned_rule(weights: np.ndarray, gain: float, attempt: int, luck: float) -> tuple[float, float]:
    """The power, and the logarithm of the share at which the UE repeats."""
    late = (attempt - 5.5) / 4.5
    strong = math.tanh((10 * math.log10(gain) - 10) / 15)

    def linear(row: int) -> float:
        w = weights[row]
        in_gain = strong * (w[3] + w[4] * late + strong * (w[5] + w[7] * strong))
        return w[0] + w[1] * (attempt == 1) + late * (w[2] + w[6] * late) + in_gain

    chance = 1 / (1 + math.exp(-linear(0)))
    height = max(1 - luck / chance, 0)
    loud = linear(2) + (linear(3) - linear(2)) * height + 4 * linear(4) * height * (1 - height)
    target_db = linear(1) + (loud - linear(1)) / (1 + math.exp(min((luck - chance) / 0.01, 50)))
    return min(10 ** (target_db / 10) / gain, 1), linear(5)


@numba.njit(fastmath=True, error_model="numpy")
def decode_packets(state: np.ndarray, power: np.ndarray, pilot: np.ndarray, floor: float) -> np.ndarray:
    """Zero forcing with cancellation, for the UEs that send in step 3 with these received powers."""
    count = power.size
    decoded = np.zeros(count, np.bool_)
    w = np.array([complex(*normal_pair(state)) for _ in range(count + PILOTS)])
    luck = np.array([math.sqrt(2) * normal_pair(state)[0] for _ in range(count)])
    array_gain = np.array([gamma(state, ANTENNAS - PILOTS + 1) for _ in range(PILOTS)])
    now = power.copy()
    signal = np.zeros(count)
    for _ in range(ROUNDS):
        strength = np.full(PILOTS, floor)
        mix = math.sqrt(floor) * w[count:]
        for k in range(count):
            strength[pilot[k]] += PILOTS * now[k]
            mix[pilot[k]] += math.sqrt(PILOTS * now[k]) * w[k]
        shared = math.sqrt(PILOTS) * (np.sqrt(array_gain / strength) - mix / strength)
        on_pilot = np.zeros(PILOTS)
        leak = floor
        for k in range(count):
            amplitude = math.sqrt(now[k]) * w[k] + now[k] * shared[pilot[k]]
            signal[k] = amplitude.real**2 + amplitude.imag**2
            own_leak = now[k] * (1 - PILOTS * now[k] / strength[pilot[k]])
            on_pilot[pilot[k]] += signal[k] - own_leak
            leak += own_leak
        before = decoded.sum()
        symbols = SYMBOLS - before
        for k in range(count):
            if not decoded[k]:
                ratio = 1 + signal[k] / (leak + on_pilot[pilot[k]] - signal[k])
                decoded[k] = (
                    symbols * math.log(ratio) + luck[k] * math.sqrt(symbols * (1 - ratio**-2)) >= NATS
                )
        if decoded.sum() == before:
            break
        now[decoded] = (floor + power[~decoded].sum()) / (SYMBOLS - decoded.sum())
    return decoded


@numba.njit(fastmath=True, error_model="numpy")
def scalar_loop(
    gains: np.ndarray, weights: np.ndarray, learned: bool, blocks: int, warmup: int, seed: int
) -> float:
    """The failure probability of one trial."""
    state = np.full(1, seed, np.uint64)
    shape = (NUM_CELLS, ROOM)
    row, tries, pilot = np.zeros(shape, np.int32), np.zeros(shape, np.int32), np.zeros(shape, np.int32)
    power, threshold, repeats = np.zeros(shape), np.zeros(shape), np.zeros(shape, np.bool_)
    fading, noise = np.zeros(ROOM), np.zeros(ROOM)
    live, known = np.zeros(NUM_CELLS, np.int32), np.zeros(NUM_CELLS)
    failed = finished = 0
    for block in range(warmup + blocks):
        first, third = np.zeros(NUM_CELLS), np.zeros(NUM_CELLS)  # ω in steps 1 and 3
        for c in range(NUM_CELLS):
            product = np.float64(uniform(state))
            while product > math.exp(-RATE):
                row[c, live[c]], tries[c, live[c]] = random_bits(state) % np.uint64(ROWS), 0
                live[c], product = live[c] + 1, product * uniform(state)
            for k in range(live[c]):
                pilot[c, k], repeats[c, k] = -1, False
                if tries[c, k] == 0 or uniform(state) < 0.5:
                    tries[c, k] += 1
                    pilot[c, k], power[c, k] = int(PILOTS * np.float64(uniform(state))), 1.0
                    if learned:
                        rule = learned_rule(weights, gains[row[c, k], 0], tries[c, k], float(uniform(state)))
                        power[c, k], threshold[c, k] = rule
                    for j in range(NUM_CELLS - 1):
                        first[(c + 1 + j) % NUM_CELLS] += power[c, k] * gains[row[c, k], 1 + j]
        for c in range(NUM_CELLS):
            strength = np.full(PILOTS, 1 + first[c])
            mix = np.array([math.sqrt(1 + first[c]) * normal_pair(state)[0] for _ in range(PILOTS)])
            for k in range(live[c]):
                if pilot[c, k] >= 0:
                    own = PILOTS * power[c, k] * gains[row[c, k], 0]
                    fading[k], noise[k] = normal_pair(state)
                    strength[pilot[c, k]] += own
                    mix[pilot[c, k]] += math.sqrt(own) * fading[k]
            for t in range(PILOTS):
                mix[t] = math.sqrt(gamma(state, ANTENNAS) / strength[t]) - mix[t] / strength[t]
            for k in range(live[c]):
                if pilot[c, k] >= 0:
                    ue = gains[row[c, k]]
                    link = PILOTS * ue[0]
                    own = power[c, k] * link
                    z = math.sqrt(link) * (math.sqrt(own) * mix[pilot[c, k]] + fading[k])
                    z += math.sqrt(1 + PILOTS * ue[1:].sum()) * noise[k]
                    total = max(RATIO * own * link / (z * z) - 1, own)
                    repeats[c, k] = 2.02 * own > total - known[c]
                    if learned:
                        logit = math.exp(3) * (math.log(own / total) - threshold[c, k])
                        repeats[c, k] = uniform(state) * (1 + math.exp(min(-logit, 50))) < 1
                        for j in range((NUM_CELLS - 1) * repeats[c, k]):
                            third[(c + 1 + j) % NUM_CELLS] += power[c, k] * ue[1 + j]
            known[c] += (first[c] - known[c]) / MEMORY_BLOCKS
        for c in range(NUM_CELLS):
            senders = np.flatnonzero(repeats[c, : live[c]])
            pilots = pilot[c][senders]
            if learned:
                received = power[c][senders] * gains[row[c][senders], 0]
                repeats[c][senders] = decode_packets(state, received, pilots, 1 + third[c])
            else:
                repeats[c][senders] = np.bincount(pilots, minlength=PILOTS)[pilots] == 1
            kept = 0
            for k in range(live[c]):
                if not repeats[c, k] and tries[c, k] < ATTEMPTS:
                    row[c, kept], tries[c, kept], kept = row[c, k], tries[c, k], kept + 1
                elif block >= warmup:
                    finished, failed = finished + 1, failed + (not repeats[c, k])
            live[c] = kept
    return failed / finished
