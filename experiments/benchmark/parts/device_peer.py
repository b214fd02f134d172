"""Devices under SUCRe as a compiled event loop on one core, with a queue of one packet."""

import math

import numba
import numpy as np

from parts.peers import (
    ANTENNAS,
    ATTEMPTS,
    PILOTS,
    RATIO,
    ROOM,
    ROWS,
    Tables,
    gamma,
    normal_pair,
    random_bits,
    uniform,
)


@numba.njit(inline="always")
def failures_before(state: np.ndarray, chance: float) -> int:
    return 0 if chance == 1 else int(math.log(uniform(state)) / math.log1p(-chance))


@numba.njit(fastmath=True, error_model="numpy")
def event_loop(
    tables: Tables,
    count: int,
    chance: float,
    factor: float,
    min_age: int,
    blocks: int,
    warmup: int,
    seed: int,
) -> float:
    """The admissions in a block. Each block has a chain of the devices that send in it."""
    state, mean_omega = np.full(1, seed, np.uint64), tables.omega.mean()
    end = warmup + blocks
    head, behind = np.full(end + 1, -1, np.int32), np.zeros(count, np.int32)
    row = np.array([random_bits(state) % np.uint64(ROWS) for _ in range(count)])
    tries, next_birth = np.zeros(count, np.int32), np.zeros(count, np.int64)
    senders, pilot = np.zeros(ROOM, np.int32), np.zeros(ROOM, np.int32)
    fading, noise = np.zeros(ROOM), np.zeros(ROOM)
    strength, mix, repeaters = np.zeros(PILOTS), np.zeros(PILOTS), np.zeros(PILOTS, np.int32)

    def file(device: int, earliest: int) -> None:
        block = min(earliest + failures_before(state, factor), end)
        behind[device], head[block] = head[block], device

    for device in range(count):
        next_birth[device] = failures_before(state, chance)
        file(device, max(next_birth[device], int(min_age * uniform(state))))
    admitted = 0
    for block in range(end):
        floor = 1 + tables.omega[random_bits(state) % np.uint64(ROWS)]
        for t in range(PILOTS):
            strength[t], mix[t], repeaters[t] = floor, math.sqrt(floor) * normal_pair(state)[0], 0
        number, device = 0, head[block]
        while device >= 0:
            if next_birth[device] <= block:  # a new packet takes the place of the old one
                tries[device], next_birth[device] = 0, block + 1 + failures_before(state, chance)
            senders[number], pilot[number] = device, int(PILOTS * np.float64(uniform(state)))
            fading[number], noise[number] = normal_pair(state)
            strength[pilot[number]] += tables.own[row[device]]
            mix[pilot[number]] += math.sqrt(tables.own[row[device]]) * fading[number]
            number, device = number + 1, behind[device]
        for t in range(PILOTS):
            mix[t] = math.sqrt(gamma(state, ANTENNAS) / strength[t]) - mix[t] / strength[t]
        for k in range(number):
            own = tables.own[row[senders[k]]]
            z = (
                own * mix[pilot[k]]
                + math.sqrt(own) * fading[k]
                + math.sqrt(tables.downlink[row[senders[k]]]) * noise[k]
            )
            if 2.02 * own > max(RATIO * own * own / (z * z) - 1, own) - mean_omega:
                repeaters[pilot[k]] += 1
            else:
                pilot[k] = -1
        for k in range(number):
            device = senders[k]
            tries[device] += 1
            if pilot[k] >= 0 and repeaters[pilot[k]] == 1:
                admitted += block >= warmup
                file(device, max(next_birth[device], block + min_age))
            elif tries[device] == ATTEMPTS:
                file(device, next_birth[device])
            else:
                file(device, min(block + 1 + failures_before(state, 0.5), next_birth[device]))
    return admitted / blocks
