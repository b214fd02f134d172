"""One frame of IRSA after another, as a compiled scalar loop on one core."""

import numba
import numpy as np

from parts.peers import random_bits, uniform

SLOTS = 200


@numba.njit(error_model="numpy")
def frames(degrees: np.ndarray, edges: np.ndarray, num_ues: int, num_frames: int, seed: int) -> float:
    """The share of UEs that are lost. A slot keeps the number of its UEs, and the XOR of their indices."""
    state = np.full(1, seed, np.uint64)
    state[0] = random_bits(state)
    slots = np.zeros((num_ues, degrees.max()), np.int32)
    degree = np.zeros(num_ues, np.int32)
    crowd = np.zeros(SLOTS, np.int32)
    names = np.zeros(SLOTS, np.int32)
    last_ue = np.zeros(SLOTS, np.int32)
    stack = np.zeros(SLOTS, np.int32)
    freed = 0
    for _ in range(num_frames):
        crowd[:] = 0
        names[:] = 0
        last_ue[:] = -1
        for ue in range(num_ues):
            luck = uniform(state)
            kind = 0
            for edge in edges:
                kind += luck > edge
            degree[ue] = degrees[kind]
            for copy in range(degree[ue]):
                slot = int(uniform(state) * SLOTS)
                while last_ue[slot] == ue:
                    slot = int(uniform(state) * SLOTS)
                last_ue[slot] = ue
                slots[ue, copy] = slot
                crowd[slot] += 1
                names[slot] ^= ue
        height = 0
        for slot in range(SLOTS):
            if crowd[slot] == 1:
                stack[height] = slot
                height += 1
        while height:
            height -= 1
            if crowd[stack[height]] != 1:
                continue
            ue = names[stack[height]]
            freed += 1
            for copy in range(degree[ue]):
                slot = slots[ue, copy]
                crowd[slot] -= 1
                names[slot] ^= ue
                if crowd[slot] == 1:
                    stack[height] = slot
                    height += 1
    return 1 - freed / (num_ues * num_frames)
