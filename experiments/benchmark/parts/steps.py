"""Block by block: `step` in a scan against `simulate`, and the environments against plain NumPy."""

import itertools

import jax
import numpy as np

import jaxra
from parts.env_peer import NumpyEnv
from parts.meters import in_turns, timed, us_per_block

_CELLS = 32
_BLOCKS = 1000
_ENVIRONMENTS = 64
_STEPS = 2000
_FACTOR = 0.05


def scan_of_steps(repeats: int) -> None:
    @jax.jit
    def scan(state: jaxra.State) -> jaxra.Step:
        return jax.lax.scan(lambda state, _: jaxra.step(state), state, length=_BLOCKS)[1]

    def stepped(seed: int) -> float:
        state = jaxra.init(jax.random.key(seed), jaxra.SUCRe(), num_cells=_CELLS)
        return 1e6 * timed(lambda: jax.block_until_ready(scan(state)))[1] / (_CELLS * _BLOCKS)

    ours, whole = in_turns(
        repeats, stepped, lambda seed: us_per_block(jaxra.simulate(jaxra.SUCRe(), seed=seed))
    )
    ratio = np.median(ours / whole)
    print(
        f"\n`step` in a scan of {_CELLS} cells: {np.median(ours):.1f} µs per block, {ratio:.1f} × simulate's"
    )


def environments(repeats: int) -> None:
    """Each is timed with its resets, at a constant barring factor."""
    from jaxra.gym import RandomAccessEnv, RandomAccessVectorEnv

    single = RandomAccessEnv()
    vector = RandomAccessVectorEnv(_ENVIRONMENTS)
    actions = np.full((_ENVIRONMENTS, 1), _FACTOR, np.float32)

    def plain(seed: int) -> None:
        env = NumpyEnv(seed)
        for _ in range(_STEPS):
            if env.step(_FACTOR)[1]:
                env.reset()

    def alone(seed: int) -> None:
        single.reset(seed=seed)
        for _ in range(_STEPS):
            if single.step(actions[0])[2]:
                single.reset()

    def together(seed: int) -> None:
        vector.reset(seed=seed * _ENVIRONMENTS)
        for each in itertools.repeat(actions, _STEPS):
            vector.step(each)

    timers = (lambda seed, run=run: timed(lambda: run(seed))[1] for run in (plain, alone, together))
    found = 1e6 / _STEPS * in_turns(repeats, *timers) / [[1], [1], [_ENVIRONMENTS]]
    print(f"\n{'a Gymnasium step':28}{'µs':>8}{'÷ NumPy':>9}")
    for label, times in zip(("plain NumPy", "jaxra", f"jaxra, each of {_ENVIRONMENTS}"), found, strict=True):
        print(f"{label:28}{np.median(times):8.1f}{np.median(times / found[0]):9.2f}")


PARTS = {"step": scan_of_steps, "gym": environments}
