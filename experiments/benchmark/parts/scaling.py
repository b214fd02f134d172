"""How jaxra's time and memory grow, what each protocol and channel costs, and the floor under it all."""

import warnings
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxra
from jaxra.backend import compiling, draws
from jaxra.backend.planar import Complex
from jaxra.engine import loop
from jaxra.protocols import BUILT_IN
from parts.meters import fresh_process, peak_mb, timed, us_per_block

Case = tuple[jaxra.Protocol, dict[str, Any], dict[str, Any]]
"""A protocol, changes to the paper's scenario, and arguments of `simulate`."""


def _run(case: Case) -> jaxra.Result:
    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        return jaxra.simulate(case[0], jaxra.Scenario(**case[1]), **case[2])


def _compare(cases: dict[str, Case], repeats: int) -> dict[str, float]:
    """Each case's time per block over that of the first case, which runs just before it."""
    first = next(iter(cases.values()))

    def ratio(case: Case) -> float:
        return 1 / us_per_block(_run(first)) * us_per_block(_run(case))

    return {label: np.median([ratio(case) for _ in range(repeats // 2 + 1)]) for label, case in cases.items()}


def _peak(case: Case) -> float:
    _run(case)
    return peak_mb()


def growth(repeats: int) -> None:
    base, sucre = {"num_trials": 128, "num_blocks": 256, "warmup_blocks": 128}, jaxra.SUCRe()
    cases: dict[str, Case] = {
        "the paper's point": (sucre, {}, base),
        "trials × 10": (sucre, {}, base | {"num_trials": 1280}),
        "blocks × 10": (sucre, {}, base | {"num_blocks": 3712}),
        "K0 × 10": (sucre, {"num_ues": 150_000}, base | {"num_trials": 24}),
        "τp × 10": (sucre, {"num_pilots": 100}, base),
        "K0 and τp × 10": (sucre, {"num_ues": 150_000, "num_pilots": 100}, base | {"num_trials": 24}),
        "M = 4096": (sucre, {"num_antennas": 4096}, base),
        "K0 = 1000": (sucre, {"num_ues": 1000}, base),
    }
    print(f"\n{'growth':28}{'time per block':>15}{'MB':>6}")
    for label, ratio in _compare(cases, repeats).items():
        with fresh_process() as pool:
            print(f"{label:28}{ratio:15.2f}{pool.submit(_peak, cases[label]).result():6.0f}")


def protocols(repeats: int) -> None:
    for engine, blocks in (("reduced", 512), ("antenna", 32)):
        sizes = {"engine": engine, "num_trials": 64, "num_blocks": blocks, "warmup_blocks": 96}
        cases: dict[str, Case] = {
            name: (BUILT_IN[name](), {}, sizes)
            for name in ("sucre", *BUILT_IN)
            if name not in ("bcf", "cf_sucre")
        }
        changes = [
            ("estimator", "ml"),
            *[("channel", c) for c in ("correlated", "los") if engine == "antenna"],
        ]
        cases |= {f"sucre, {name}={value}": (jaxra.SUCRe(), {name: value}, sizes) for name, value in changes}
        print(f"\n{engine:28}{'time ÷ SUCRe':>15}")
        for label, ratio in _compare(cases, repeats).items():
            print(f"{label:28}{ratio:15.2f}")


def _only_draws(seed: draws.Seed, *, normals: int, words: int) -> tuple[Complex, jax.Array]:
    def one_block(sums: tuple, label: jax.Array) -> tuple[tuple, None]:
        new = draws.complex_normal(seed, label, normals), draws.words(seed, label + 1, words)[0]
        return jax.tree.map(jnp.add, sums, new), None

    start = Complex(jnp.zeros(normals), jnp.zeros(normals)), jnp.zeros(words, jnp.uint32)
    return jax.lax.scan(one_block, start, jnp.arange(0, 2048, 2, dtype=jnp.uint32))[0]


def floor(repeats: int) -> None:
    """The random numbers alone, on one core, and the memory that XLA plans for a batch."""
    # 130 senders, 15 new UEs that need about 1.3 tries of 4 normals and a position, and 10 pilots.
    sizes = {"normals": 64 * (130 + 78 + 20), "words": 64 * (130 + 20 + 10)}

    def draw() -> None:
        jax.block_until_ready(compiling.call(_only_draws, draws.from_integers(0), **sizes))

    seconds = np.median([timed(draw)[1] for _ in range(repeats + 1)][1:])
    print(f"\nthe random numbers alone: {1e6 * seconds / (1024 * 64):.2f} µs per block on one core")

    for engine in ("reduced", "antenna"):
        with mock.patch.object(compiling, "compile_for", wraps=compiling.compile_for) as spy:
            _run((jaxra.SUCRe(), {}, {"engine": engine, "num_blocks": 1, "warmup_blocks": 0}))
        call = next(call for call in spy.call_args_list if call.args[0] is loop.advance)
        stats: Any = compiling.compile_for(*call.args, **call.kwargs).compile().memory_analysis()
        total = stats.argument_size_in_bytes + stats.output_size_in_bytes + stats.temp_size_in_bytes
        print(f"XLA's memory for one batch, {engine}: {total / 2**20:.0f} MB")


PARTS = {"growth": growth, "protocols": protocols, "floor": floor}
