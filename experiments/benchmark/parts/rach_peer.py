"""The 3GPP burst as a compiled event loop on one core. It keeps no metric but the failures."""

import math

import numba
import numpy as np

from parts.peers import random_bits, uniform

DEVICES = 30_000
BLOCKS = 2000
BLOCK_MS = 5
PREAMBLES = 54
GRANTS = 15
ATTEMPTS = 10
BARRING_MS = 4000
HORIZON = 2**16
"""The calendar wraps around after this many blocks."""


@numba.njit(inline="always")
def lost_copies(state: np.ndarray) -> int:
    count = 0
    while uniform(state) < 0.1:
        count += 1
    return count


@numba.njit(fastmath=True, error_model="numpy")
def event_loop(barring_factor: float, num_trials: int, seed: int) -> float:
    """The failure probability. The UEs that are due in a block form a linked list, which ends at UE 0."""
    state = np.full(1, seed, np.uint64)
    state[0] = random_bits(state)
    first = np.zeros(HORIZON, np.int32)
    following = np.zeros(DEVICES + 1, np.int32)
    attempts = np.zeros(DEVICES + 1, np.int32)
    preamble = np.zeros(DEVICES + 1, np.int32)
    senders = np.zeros(PREAMBLES, np.int32)
    owner = np.zeros(PREAMBLES, np.int32)
    miss = np.exp(-np.arange(ATTEMPTS + 1.0))
    failures = 0
    for _ in range(num_trials):
        for ue in range(1, DEVICES + 1):
            early = math.log(uniform(state) * uniform(state) * uniform(state))
            late = math.log(uniform(state) * uniform(state) * uniform(state) * uniform(state))
            block = int(BLOCKS * early / (early + late))  # Beta(3, 4)
            while uniform(state) >= barring_factor:
                block += math.ceil((0.7 + 0.6 * uniform(state)) * BARRING_MS / BLOCK_MS)
            attempts[ue] = 0
            following[ue] = first[block % HORIZON]
            first[block % HORIZON] = ue
        left = DEVICES
        now = -1
        while left:
            now += 1
            head = first[now % HORIZON]
            if not head:
                continue
            first[now % HORIZON] = 0
            senders[:] = 0
            ue = head
            while ue:
                attempts[ue] += 1
                preamble[ue] = int(uniform(state) * PREAMBLES)
                senders[preamble[ue]] += 1
                owner[preamble[ue]] = ue
                ue = following[ue]
            grants = 0
            for index in range(PREAMBLES):
                if senders[index] == 1 and grants < GRANTS and uniform(state) >= miss[attempts[owner[index]]]:
                    grants += 1
                    if max(lost_copies(state), lost_copies(state)) < 5:
                        attempts[owner[index]] = -1
            while head:
                ue = head
                head = following[ue]
                if 0 < attempts[ue] < ATTEMPTS:
                    block = now + math.ceil((8 + 20 * uniform(state)) / BLOCK_MS)
                    following[ue] = first[block % HORIZON]
                    first[block % HORIZON] = ue
                else:
                    left -= 1
                    failures += attempts[ue] > 0
    return failures / (DEVICES * num_trials)
