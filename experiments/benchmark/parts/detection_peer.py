"""Activity detection by 15 rounds of coordinate descent, compiled, on one core."""

import numba
import numpy as np

PILOTS = 1000
LENGTH = 64
ACTIVE = 50
ANTENNAS = 20
ROUNDS = 15


def problem(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """S and the pilots, each as its real and its imaginary part. The first pilots are the active ones."""
    pilots = (rng.choice([-1, 1], (PILOTS, LENGTH, 2)) @ [1, 1j]) / 2**0.5
    amplitudes = 10 ** (rng.uniform(-15, 0, ACTIVE) / 20)
    fading, noise = (rng.normal(size=(rows, ANTENNAS, 2)) @ [1, 1j] / 2**0.5 for rows in (ACTIVE, LENGTH))
    y = np.einsum("kl,k,km->lm", pilots[:ACTIVE], amplitudes, fading) + noise
    covariance = np.einsum("lm,km->lk", y, y.conj()) / ANTENNAS
    return np.array([covariance.real, covariance.imag], np.float32), np.array(
        [pilots.real, pilots.imag], np.float32
    )


@numba.njit(fastmath=True, inline="always")
def multiply(matrix: np.ndarray, real: np.ndarray, imag: np.ndarray, out: np.ndarray) -> None:
    for row in range(LENGTH):
        out_real = out_imag = np.float32(0)
        for k in range(LENGTH):
            out_real += matrix[0, row, k] * real[k] - matrix[1, row, k] * imag[k]
            out_imag += matrix[0, row, k] * imag[k] + matrix[1, row, k] * real[k]
        out[0, row] = out_real
        out[1, row] = out_imag


@numba.njit(fastmath=True, error_model="numpy")
def descend(covariance: np.ndarray, pilots: np.ndarray, order: np.ndarray) -> np.ndarray:
    inverse = np.zeros((2, LENGTH, LENGTH), np.float32)
    np.fill_diagonal(inverse[0], 1)
    powers = np.zeros(PILOTS, np.float32)
    u = np.zeros((2, LENGTH), np.float32)
    v = np.zeros((2, LENGTH), np.float32)
    for n in order:
        multiply(inverse, pilots[0, n], pilots[1, n], u)
        multiply(covariance, u[0], u[1], v)
        q = r = np.float32(0)
        for k in range(LENGTH):
            q += pilots[0, n, k] * u[0, k] + pilots[1, n, k] * u[1, k]
            r += u[0, k] * v[0, k] + u[1, k] * v[1, k]
        step = np.maximum((r - q) / (q * q), -powers[n])
        if step == 0:
            continue
        powers[n] += step
        weight = step / (np.float32(1) + step * q)
        for row in range(LENGTH):
            real = weight * u[0, row]
            imag = weight * u[1, row]
            for k in range(LENGTH):
                inverse[0, row, k] -= real * u[0, k] + imag * u[1, k]
                inverse[1, row, k] -= imag * u[0, k] - real * u[1, k]
    return powers


def miss_probability(num_trials: int, seed: int) -> float:
    rng = np.random.default_rng(seed)
    missed = 0
    for _ in range(num_trials):
        order = np.concatenate([rng.permutation(PILOTS) for _ in range(ROUNDS)])
        declared = np.argsort(-descend(*problem(rng), order))[:ACTIVE]
        missed += int(np.count_nonzero(declared >= ACTIVE))
    return missed / (ACTIVE * num_trials)
