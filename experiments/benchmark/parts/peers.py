"""What the benchmark holds jaxra against: SUCRe and ACBPC at the paper's point, written in two other ways.

Both draw UEs and interference levels from tables that are made before the clock starts, which favours them.
"""

import math
from typing import NamedTuple

import jax
import numba
import numpy as np

import jaxra

ANTENNAS, PILOTS, ATTEMPTS, RATE = 100, 10, 10, 15.0
RATIO = math.exp(2 * (math.lgamma(ANTENNAS + 0.5) - math.lgamma(ANTENNAS)))
ROWS, ROOM = 2**16, 4096


class Tables(NamedTuple):
    """Equally likely rows, float32 [ROWS] each."""

    own: np.ndarray
    """a² = ρ β τp."""
    link: np.ndarray
    """β τp."""
    downlink: np.ndarray
    """The variance of the UE's noise and downlink interference."""
    omega: np.ndarray


def make_tables(acbpc: bool) -> Tables:
    cell = jaxra.build_cell(jaxra.SUCRe())
    ues = jax.device_get(jaxra.draw_ues(jax.random.key(0), cell, 16 * ROWS))
    rows = np.argsort(ues.gain)[8::16]  # stratified, so that the table adds little error
    gain = ues.gain[rows]
    power = np.minimum(1 / gain, 1) if acbpc else np.ones_like(gain)
    omega = power.mean() * cell.uplink_at((jax.numpy.arange(ROWS) + 0.5) / ROWS)
    columns = (PILOTS * power * gain, PILOTS * gain, 1 + PILOTS * ues.neighbour_gain[rows], omega)
    return Tables(*(np.asarray(column, np.float32) for column in columns))


def numpy_loop(tables: Tables, acbpc: bool, num_blocks: int, warmup: int, seed: int) -> float:
    """The failure probability of one trial, by a loop over pilots and UEs with vectors over the antennas."""
    rng, mean_omega = np.random.default_rng(seed), tables.omega.mean()
    waiting: list[tuple[int, int]] = []
    failed = finished = 0

    def noise(*shape: int) -> np.ndarray:
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)

    for block in range(warmup + num_blocks):
        everyone, waiting = waiting + [(row, 0) for row in rng.integers(ROWS, size=rng.poisson(RATE))], []
        on_pilot: list[list[tuple[int, int]]] = [[] for _ in range(PILOTS)]
        for row, tries in everyone:
            (on_pilot[rng.integers(PILOTS)] if tries == 0 or rng.random() < 0.5 else waiting).append(
                (row, tries)
            )
        omega = tables.omega[rng.integers(ROWS)]
        for ues in on_pilot:
            h, y = [noise(ANTENNAS) for _ in ues], np.sqrt(1 + omega) * noise(ANTENNAS)
            for (row, _), channel in zip(ues, h, strict=True):
                y += np.sqrt(tables.own[row]) * channel
            repeats, beam = [], y / np.linalg.norm(y)
            for (row, _), channel in zip(ues, h, strict=True):
                own, link = tables.own[row], tables.link[row]
                z = np.sqrt(link) * np.vdot(channel, beam) + np.sqrt(tables.downlink[row]) * noise()
                total = max(RATIO * own * link / z.real**2 - 1, own) - mean_omega
                repeats.append(rng.random() * total < PILOTS if acbpc else 1.01 * own > total / 2)
            for (row, tries), repeated in zip(ues, repeats, strict=True):
                won = repeated and sum(repeats) == 1
                if not won and tries + 1 < ATTEMPTS:
                    waiting.append((row, tries + 1))
                elif block >= warmup:
                    finished, failed = finished + 1, failed + (not won)
    return failed / finished


@numba.njit(inline="always")
def random_bits(state: np.ndarray) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (state[0] ^ state[0] >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return z ^ z >> np.uint64(31)


@numba.njit(inline="always")
def uniform(state: np.ndarray) -> np.float32:
    return (np.float32(np.int32(random_bits(state) >> np.uint64(41))) + np.float32(0.5)) * np.float32(
        2.0**-23
    )


@numba.njit(inline="always")
def normal_pair(state: np.ndarray) -> tuple[np.float32, np.float32]:
    """Two N(0, ½), by the polar method."""
    x = y = square = np.float32(0)
    while not np.float32(0) < square < np.float32(1):
        word = random_bits(state)
        x = np.float32(np.int32(word)) * np.float32(2.0**-31)
        y = np.float32(np.int32(word >> np.uint64(32))) * np.float32(2.0**-31)
        square = x * x + y * y
    scale = np.sqrt(-np.log(square) / square)
    return x * scale, y * scale


@numba.njit(inline="always")
def gamma(state: np.ndarray, shape: int) -> np.float32:
    """Gamma(shape, 1), by Marsaglia and Tsang's method."""
    d, v, accepted = shape - 1 / 3, 0.0, False
    while not accepted:
        x = math.sqrt(2) * float(normal_pair(state)[0])
        v = (1 + x / math.sqrt(9 * d)) ** 3
        u = uniform(state)
        accepted = v > 0 and (
            float(u) < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v))
        )
    return np.float32(d * v)


@numba.njit(fastmath=True, error_model="numpy")
def scalar_loop(tables: Tables, acbpc: bool, num_blocks: int, warmup: int, seed: int) -> float:
    """The same as a compiled scalar loop on one core, with the exact sampler."""
    state, one, mean_omega = np.full(1, seed, np.uint64), np.float32(1), tables.omega.mean()
    state[0] = random_bits(state)
    rows, tries, won = np.zeros(ROOM, np.uint32), np.zeros(ROOM, np.int32), np.zeros(ROOM, np.bool_)
    on_pilot, counts = np.zeros((PILOTS, ROOM), np.uint32), np.zeros(PILOTS, np.int32)
    w, noise = np.zeros(ROOM, np.float32), np.zeros(ROOM, np.float32)
    live = failed = finished = 0
    for block in range(warmup + num_blocks):
        product = np.float64(uniform(state))
        while product > math.exp(-RATE):
            rows[live], tries[live] = random_bits(state) % np.uint64(ROWS), 0
            live, product = live + 1, product * uniform(state)
        counts[:] = 0
        for ue in range(live):
            word, won[ue] = random_bits(state), False
            if tries[ue] == 0 or word >> np.uint64(63):
                pilot = np.uint64(np.uint32(word)) * np.uint64(PILOTS) >> np.uint64(32)
                on_pilot[pilot, counts[pilot]] = ue
                counts[pilot] += 1
                tries[ue] += 1
        floor = one + tables.omega[random_bits(state) % np.uint64(ROWS)]
        for index in range(PILOTS):
            strength, mix = floor, np.sqrt(floor) * normal_pair(state)[0]
            for k in range(counts[index]):
                own = tables.own[rows[on_pilot[index, k]]]
                w[k], noise[k] = normal_pair(state)
                strength, mix = strength + own, mix + np.sqrt(own) * w[k]
            shared, repeats, last = np.sqrt(gamma(state, ANTENNAS) / strength) - mix / strength, 0, 0
            for k in range(counts[index]):
                row = rows[on_pilot[index, k]]
                own, link = tables.own[row], tables.link[row]
                z = np.sqrt(link) * (np.sqrt(own) * shared + w[k]) + np.sqrt(tables.downlink[row]) * noise[k]
                total = max(np.float32(RATIO) * own * link / (z * z) - one, own) - mean_omega
                if uniform(state) * total < np.float32(PILOTS) if acbpc else np.float32(2.02) * own > total:
                    repeats, last = repeats + 1, k
            if repeats == 1:
                won[on_pilot[index, last]] = True
        kept = 0
        for ue in range(live):
            if not won[ue] and tries[ue] < ATTEMPTS:
                rows[kept], tries[kept], kept = rows[ue], tries[ue], kept + 1
            elif block >= warmup:
                finished, failed = finished + 1, failed + (not won[ue])
        live = kept
    return failed / finished
