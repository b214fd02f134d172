"""Compiling with XLA's CUDA back end without a GPU, and counting what the result would launch."""

import dataclasses
import math
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies


class GPU(NamedTuple):
    """From NVIDIA's data sheets."""

    capability: tuple[int, int]
    cores: int
    gigahertz: float
    gigabytes: int
    gigabytes_per_second: int
    l2_mebibytes: int
    threads_per_core: int
    shared_kibibytes: int


GPUS = {
    "T4": GPU((7, 5), 40, 1.59, 16, 320, 4, 1024, 64),
    "A100": GPU((8, 0), 108, 1.41, 40, 1555, 40, 2048, 164),
}
_ROUGH_KERNELS: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
"""The kernels are counted and never run, so their machine code need not be good."""


def device(name: str) -> Any:
    gpu = GPUS[name]
    facts = {
        "core_count": gpu.cores,
        "fpus_per_core": 64,
        "clock_rate_ghz": gpu.gigahertz,
        "device_memory_size": gpu.gigabytes * 10**9,
        "memory_bandwidth": gpu.gigabytes_per_second * 10**9,
        "l2_cache_size": gpu.l2_mebibytes * 2**20,
        "threads_per_core_limit": gpu.threads_per_core,
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "shared_memory_per_core": gpu.shared_kibibytes * 1024,
        "shared_memory_per_block": 48 * 1024,
        "shared_memory_per_block_optin": min(gpu.shared_kibibytes, 163) * 1024,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*gpu.capability),
    }
    target = (
        f"gpu_device_info {{ {' '.join(f'{key}: {value}' for key, value in facts.items())} }} "
        f'platform_name: "CUDA" device_description_str: "{name}" '
        "dnn_version_info { major: 9 minor: 8 } runtime_version { major: 12 minor: 9 }"
    )
    return topologies.get_topology_desc(name, "cuda", target_config=target, topology="1x1x1").devices[0]


def lower(
    gpu: str, function: Callable[..., Any], arguments: Any, static: Mapping[str, Any]
) -> jax.stages.Lowered:
    there = jax.sharding.SingleDeviceSharding(device(gpu))

    def placed(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=there, weak_type=kind.weak_type)

    return jax.jit(function, static_argnames=tuple(static)).lower(*jax.tree.map(placed, arguments), **static)


@dataclasses.dataclass
class Cost:
    """Of one call of a program."""

    launches: float = 0
    waits: float = 0
    """Times that the host reads a loop's or a branch's condition."""
    longest_body: float = 0
    """Launches in one round of the busiest outer loop of a known length."""
    bad_scatters: int = 0
    """Complex ones, those that write nothing, and those that became serial loops."""
    rough_products: int = 0
    """Matrix products that do not ask for the highest precision, and so may drop to TF32."""
    megabytes: float = 0
    compile_seconds: float = 0
    """The CPU time of the calling thread, which folds the constants. Other work hardly changes it."""


def cost(lowered: jax.stages.Lowered, rounds: Mapping[str, float]) -> Cost:
    """A program's cost. `rounds` has those of each loop of unknown length, by the name of its step."""
    started = time.thread_time()
    compiled = lowered.compile(_ROUGH_KERNELS)
    total = Cost(compile_seconds=time.thread_time() - started)
    text = compiled.as_text() or ""
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def count(name: str, depth: int) -> tuple[float, float]:
        launches = waits = 0.0
        for line in bodies[name].splitlines():
            if re.search(r" (fusion|copy|custom-call|sort|conditional)\(", line):
                launches, waits = launches + _launches_of(line), waits + (" conditional(" in line)
            elif loop := re.search(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", line):
                inner, inner_waits = count(loop[2], depth + 1)
                total.bad_scatters += bool(re.search(r'op_name="[^"]*scatter[^"/]*"', line))
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                    trips = float(known[1])
                    total.longest_body = max(total.longest_body, inner * (depth == 0))
                else:
                    trips = rounds[re.findall(r"until_done_(\w+)", line)[-1]]
                    launches, waits = launches + (trips + 1) * count(loop[1], depth + 1)[0], waits + trips + 1
                launches, waits = launches + trips * inner, waits + trips * inner_waits
        return launches, waits

    total.launches, total.waits = count(re.findall(r"^ENTRY %([\w.-]+)", text, re.MULTILINE)[0], 0)
    total.bad_scatters += len(re.findall(r"= c(?:64|128)\[[^=]* scatter\(", text))
    # The scatter that only keeps a CPU from fusing has two indices and two updates, whatever its operand.
    total.bad_scatters += len(
        re.findall(r"\}\) : \(tensor<\d+x[^,]+, tensor<2x1xi32>, tensor<2x", lowered.as_text())
    )
    products = re.findall(r"stablehlo.dot_general.*", lowered.as_text())
    total.rough_products = sum("HIGHEST" not in line for line in products)
    memory: Any = compiled.memory_analysis()
    total.megabytes = (
        memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    ) / 2**20
    return total


def _launches_of(line: str) -> int:
    """A QR or an eigensolver of cuSOLVER is called once for each matrix of its batch."""
    if not re.search(r'custom_call_target="cu(solver)?_?\w*(geqrf|orgqr|syevd|gesvd)', line):
        return 1
    shape = re.findall(r"\w+\[([\d,]*)\]", line)[0]
    return math.prod(map(int, shape.split(",")[:-2]))
