"""SUCRe at the paper's point, arranged so that the compiler turns its arithmetic into vector instructions.

Random numbers are made in bulk from a hashed counter, with a logarithm and a sine that are polynomials. Only
the sums over a pilot and the calendar of retries go one UE at a time. It runs on one core.
"""

import math

import numba
import numpy as np

from parts.peers import ANTENNAS, ATTEMPTS, PILOTS, RATE, RATIO, ROWS, Tables

F = np.float32
U = np.uint32
STOCK = 4096
"""Random numbers of each kind that are made at once."""
DAYS = 64
"""Pages of the calendar. No wait is longer than 33 blocks."""
CHUNK = 512
compiled = numba.njit(fastmath=True, error_model="numpy")
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")


@compiled
def fill_words(words: np.ndarray, counter: np.ndarray) -> None:
    """MurmurHash3's finaliser of a Weyl sequence."""
    first = counter[0]
    for index in range(words.size):
        x = U(U(first + U(index)) * U(0x9E3779B9))
        x = U(U(x ^ U(x >> U(16))) * U(0x85EBCA6B))
        x = U(U(x ^ U(x >> U(13))) * U(0xC2B2AE35))
        words[index] = U(x ^ U(x >> U(16)))
    counter[0] += U(words.size)


@inlined
def unit(word: np.uint32) -> np.float32:
    return (F(np.int32(word >> U(9))) + F(0.5)) * F(2.0**-23)


@inlined
def log(x: np.float32) -> np.float32:
    bits = np.int32(F(x).view(np.int32) - 0x3F3504F3)  # so that the fraction lies from √½ to √2
    fraction = np.int32((bits & 0x7FFFFF) + 0x3F3504F3).view(F)
    s = (fraction - F(1)) / (fraction + F(1))
    series = F(2) + s * s * (F(2 / 3) + s * s * (F(2 / 5) + s * s * F(2 / 7)))
    return F(np.int32(bits >> 23)) * F(math.log(2)) + s * series


@compiled
def fill_normals(first: np.ndarray, second: np.ndarray, words: np.ndarray, counter: np.ndarray) -> None:
    """Two N(0, ½) arrays, by Box and Muller's method."""
    fill_words(words, counter)
    for index in range(STOCK):
        first[index] = np.sqrt(-log(unit(words[index])))
    fill_words(words, counter)
    for index in range(STOCK):
        x = F(math.pi) * (unit(words[index]) - F(0.5))
        square = x * x
        sine = x * (
            F(1)
            - square * (F(1 / 6) - square * (F(1 / 120) - square * (F(1 / 5040) - square * F(1 / 362880))))
        )
        cosine = np.sqrt(max(F(1) - sine * sine, F(0)))
        second[index] = first[index] * (cosine if words[index] & U(1) else -cosine)
        first[index] *= sine


@compiled
def fill_gammas(gammas: np.ndarray, spare: np.ndarray, words: np.ndarray, counter: np.ndarray) -> None:
    """Gamma(M, 1) by Marsaglia and Tsang's method, with 0 for a refusal."""
    fill_normals(gammas, spare, words, counter)
    fill_words(words, counter)
    d = F(ANTENNAS - 1 / 3)
    for index in range(STOCK):
        x = F(math.sqrt(2)) * gammas[index]
        root = F(1) + x * F((9 * ANTENNAS - 3) ** -0.5)
        v = root * root * root
        passes = log(unit(words[index])) < F(0.5) * x * x + d * (F(1) - v + log(v))
        gammas[index] = d * v if passes else F(0)


@compiled
def vector_loop(tables: Tables, acbpc: bool, num_blocks: int, warmup: int, seed: int) -> float:
    """The failure probability of one trial. An entry of the calendar is 16 · a UE's row + its attempts."""
    assert not acbpc
    counter = np.full(1, seed * 0x3779B97 + 1, U)
    scratch, words = np.zeros(STOCK, U), np.zeros(STOCK, U)
    fadings, noises, gammas, extras = (
        np.zeros(STOCK, F),
        np.zeros(STOCK, F),
        np.zeros(STOCK, F),
        np.zeros(STOCK, F),
    )
    calendar, filed = np.zeros((DAYS, CHUNK), U), np.zeros(DAYS, np.int64)
    amplitude, noise, shared = np.zeros(CHUNK, F), np.zeros(CHUNK, F), np.zeros(CHUNK, F)
    pilot, repeats = np.zeros(CHUNK, U), np.zeros(CHUNK, np.int32)
    strength, mixture, repeaters = np.zeros(PILOTS, F), np.zeros(PILOTS, F), np.zeros(PILOTS, np.int32)
    roots, downlink, mean_omega = np.sqrt(tables.own), np.sqrt(tables.downlink), tables.omega.mean()
    used_words = used_normals = used_gammas = STOCK
    failed = finished = 0
    for block in range(warmup + num_blocks):
        if used_words > STOCK - CHUNK:
            fill_words(words, counter)
            used_words = 0
        if used_normals > STOCK - CHUNK:
            fill_normals(fadings, noises, scratch, counter)
            used_normals = 0
        today = block % DAYS
        due, count = calendar[today], filed[today]
        product = unit(words[used_words])
        while product > F(math.exp(-RATE)):
            due[count] = (words[used_words + 1] % U(ROWS)) << U(4)
            product *= unit(words[used_words + 2])
            count += 1
            used_words += 2
        floor = F(1) + tables.omega[words[used_words + 1] % U(ROWS)]
        luck = words[used_words + 2 : used_words + 2 + count]
        used_words += 2 + count
        w, z = fadings[used_normals:], noises[used_normals:]
        used_normals += count + PILOTS

        for index in range(PILOTS):
            strength[index] = floor
            mixture[index] = np.sqrt(floor) * w[count + index]
            repeaters[index] = 0
        for k in range(count):
            own = pilot[k] = ((luck[k] & U(0xFFFF)) * U(PILOTS)) >> U(16)
            amplitude[k] = roots[due[k] >> U(4)]
            noise[k] = downlink[due[k] >> U(4)]
            strength[own] += amplitude[k] * amplitude[k]
            mixture[own] += amplitude[k] * w[k]
        for index in range(PILOTS):
            gamma = F(0)
            while gamma == 0:
                if used_gammas == STOCK:
                    fill_gammas(gammas, extras, scratch, counter)
                    used_gammas = 0
                gamma = gammas[used_gammas]
                used_gammas += 1
            mixture[index] = np.sqrt(gamma / strength[index]) - mixture[index] / strength[index]
        for k in range(count):
            shared[k] = mixture[pilot[k]]
        for k in range(count):
            a = amplitude[k]
            heard = a * (a * shared[k] + w[k]) + noise[k] * z[k]
            total = max(F(RATIO) * a * a * a * a / (heard * heard) - F(1), a * a) - mean_omega
            repeats[k] = F(2.02) * a * a > total
            shared[k] = log(unit(luck[k])) * F(-1 / math.log(2))
        for k in range(count):
            repeaters[pilot[k]] += repeats[k]
        for k in range(count):
            won = repeats[k] & (repeaters[pilot[k]] == 1)
            stays = (1 - won) & ((due[k] & U(15)) < ATTEMPTS - 1)
            day = (block + 1 + np.int32(shared[k])) & (DAYS - 1)
            calendar[day, filed[day]] = due[k] + U(1)
            filed[day] += stays
            finished += (1 - stays) * (block >= warmup)
            failed += (1 - stays - won) * (block >= warmup)
        filed[today] = 0
    return failed / finished
