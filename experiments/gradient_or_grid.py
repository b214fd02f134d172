"""Time `tune`, and then ever finer grids on the hard simulator until one is as good.

Both search the same box for the least failure, with compiling counted, and both winners are measured afresh.
"""

import time

import numpy as np
from absl import app, flags
from benchmarking.meters import fresh_process

import jaxra

PROTOCOL = flags.DEFINE_enum("protocol", "sucre", ["sucre", "lottery"], "One parameter, or four.")
MOST = flags.DEFINE_integer("most_points", 1300, "The largest grid to try.")
STARTS = {
    "sucre": jaxra.SUCRe(),
    "lottery": jaxra.Lottery(lowest_snr_db=0, span_db=5, luck_exponent=1, repeat_share=0.8),
}
BOXES: dict[str, dict[str, tuple[float, float]]] = {
    "sucre": {"bias": (-300, 0)},
    "lottery": {
        "lowest_snr_db": (-30, 0), "span_db": (0, 40), "luck_exponent": (1, 30), "repeat_share": (0.1, 0.9),
    },
}  # fmt: skip
AS_GOOD = 0.003


def by_gradient(name: str) -> float:
    began = time.perf_counter()
    goal = jaxra.tune(STARTS[name], bounds=BOXES[name]).after.failure_probability
    print(f"gradient: {goal} in {time.perf_counter() - began:.0f} s", flush=True)
    return goal.value


def by_grids(name: str, goal: float, most_points: int) -> None:
    start, box, first = STARTS[name], BOXES[name], time.perf_counter()
    # The cheapest run that ranks points to about 0.003.
    sizes: dict = {"num_trials": 32, "num_blocks": 64, "warmup_blocks": 192}
    for per_axis in range(2, int(most_points ** (1 / len(box))) + 1):
        began = time.perf_counter()
        axes = {name: np.linspace(*ends, per_axis) for name, ends in box.items()}
        grid = jaxra.sweep(start, over=axes, **sizes).failure_probability.squeeze("protocol", drop=True)
        best = grid.isel(grid.argmin(...))
        found = jaxra.simulate(start.replace(**{name: best[name].item() for name in box}), seed=1)
        alone, so_far = (time.perf_counter() - since for since in (began, first))
        print(f"grid of {grid.size}: {found.failure_probability} in {alone:.0f} s, {so_far:.0f} s in all")
        if found.failure_probability.value < goal + AS_GOOD:
            return
    print("no grid was as good")


def main(_: list[str]) -> None:
    # A process for each, so that neither runs programs that the other compiled.
    with fresh_process() as pool:
        goal = pool.submit(by_gradient, PROTOCOL.value).result()
    with fresh_process() as pool:
        pool.submit(by_grids, PROTOCOL.value, goal, MOST.value).result()


if __name__ == "__main__":
    app.run(main)
