"""The 3GPP burst with static barring, as a plain NumPy loop over the access opportunities."""

import numpy as np

DEVICES, BLOCKS, PREAMBLES, GRANTS, ATTEMPTS, BLOCK_MS = 30_000, 2000, 54, 15, 10, 5
BARRING_FACTOR, BARRING_MS = 0.5, 4000


def event_loop(seed: int) -> float:
    """The failure probability of one trial."""
    rng = np.random.default_rng(seed)
    due, attempts = (BLOCKS * rng.beta(3, 4, DEVICES)).astype(int), np.zeros(DEVICES, int)
    finished, failures = np.iinfo(int).max, 0
    while (now := due.min()) != finished:
        ues = np.flatnonzero(due == now)
        barred = (attempts[ues] == 0) & (rng.random(ues.size) >= BARRING_FACTOR)
        due[ues[barred]] += np.ceil(rng.uniform(0.7, 1.3, barred.sum()) * BARRING_MS / BLOCK_MS).astype(int)
        ues = ues[~barred]
        attempts[ues] += 1
        preambles = rng.integers(PREAMBLES, size=ues.size)
        alone = np.bincount(preambles, minlength=PREAMBLES)[preambles] == 1
        granted = rng.permutation(ues[alone & (rng.random(ues.size) >= np.exp(-attempts[ues]))])[:GRANTS]
        lost = rng.geometric(0.9, (2, granted.size)) - 1
        due[ues] += np.ceil((8 + rng.uniform(0, 20, ues.size)) / BLOCK_MS).astype(int)
        due[granted[(lost.max(axis=0) < 5) & (6 + 8 * lost[0] + 5 * lost[1] <= 48)]] = finished
        spent = ues[(attempts[ues] == ATTEMPTS) & (due[ues] != finished)]
        due[spent], failures = finished, failures + spent.size
    return failures / DEVICES
