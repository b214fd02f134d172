"""Ahead-of-time compilation that threads share, with a clock for the time it takes."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxra.arrays import Values
from jaxra.backend import forms, in_place

# Other back ends ignore these. Each core already has a batch of its own, so handing a batch's small
# kernels, or parts of them, to other threads only makes the threads wait for each other.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_parallel_codegen_split_count": 1,  # programs compile side by side already
}
_MOST_MAPPINGS = 0.7
"""The share of the mappings at which all programs are released. The rest is room for those that run on."""
Output = TypeVar("Output")
Function = TypeVar("Function", bound=Callable[..., object])
Mode = tuple[bool, str]


class Signature(NamedTuple):
    """All that tracing sees of a pytree."""

    structure: PyTreeDef
    types: Hashable
    """The shape and the type of each leaf."""
    mode: Mode


class _Clock:
    """Wall-clock seconds during which at least one thread waited for the compiler."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._busy = 0
        self._since = 0.0
        self._total = 0.0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._advance(+1)
        try:
            yield
        finally:
            self._advance(-1)

    def read(self) -> float:
        return self._advance(0)

    def _advance(self, change: int) -> float:
        with self._lock:
            now = time.perf_counter()
            self._total += now - self._since if self._busy else 0.0
            self._busy = self._busy + change
            self._since = now
            return self._total


clock = _Clock()
_consuming: set[Callable[..., object]] = set()


class Stopwatch:
    """The time that some work has taken, split into waiting for the compiler and the rest."""

    def __init__(self) -> None:
        self.compile_seconds = 0.0
        self.run_seconds = 0.0

    @contextlib.contextmanager
    def timing(self, share: float = 1.0) -> Iterator[Self]:
        """Count this share of the time inside."""
        started = time.perf_counter()
        compiled_before = clock.read()
        yield self
        compile_seconds = clock.read() - compiled_before
        self.compile_seconds += share * compile_seconds
        self.run_seconds += share * (time.perf_counter() - started - compile_seconds)


def consumes_first_argument(function: Function) -> Function:
    """Mark a function whose program may write over its first argument, unless `keeps_arguments`."""
    _consuming.add(function)
    return function


def keeps_arguments() -> bool:
    """Whether programs leave their arguments alone, so that the host may queue ahead and still go back.

    An accelerator copies a buffer in less time than it would wait for the host.
    """
    return forms.for_this_machine() == forms.ACCELERATOR


class SharedProgram:
    """One program. The first thread to ask for a stage makes it, and the others wait.

    XLA's program takes bare arrays. Given pytrees, jaxlib would compare their static fields while it walks
    the cache of the program's calls. That runs Python, so another thread could change the cache meanwhile,
    and the process would crash.
    """

    def __init__(self, structure: PyTreeDef) -> None:
        self._structure = structure
        self.compiled: jax.stages.Compiled | None = None
        self.outputs: object = None
        """The shapes and types of the outputs, once the program is lowered."""
        self._lowered: jax.stages.Lowered | None = None
        self._lowering = threading.Lock()
        self._compiling = threading.Lock()

    def __call__(self, *args: object) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if structure != self._structure:  # type: ignore[operator]
            raise TypeError(f"the program takes the structure {self._structure}, got {structure}")
        return (self.compiled or self.compile())(*leaves)

    def lower(self, function: Callable[..., object], args: tuple, static: dict[str, Hashable]) -> bool:
        """Trace and lower the program unless that is done, and say whether this call did it."""
        with self._lowering:
            if self._lowered is not None or self.compiled is not None:
                return False
            in_place.require()
            in_place.reuse_freed_memory()
            if share_of_mappings() > _MOST_MAPPINGS:
                forget_programs()
            with host_settings(), forms.use(forms.for_this_machine()):
                consumed = args[0] if function in _consuming and not keeps_arguments() else ()
                donated = range(len(jax.tree.leaves(consumed)))  # the first argument's leaves come first
                leaves, structure = jax.tree.flatten(args)
                of_leaves = _short_lived(function, structure, static)
                lowered = jax.jit(of_leaves, donate_argnums=donated).lower(*leaves)
            self.outputs = lowered.out_info
            self._lowered = lowered
            return True

    def compile(self) -> jax.stages.Compiled:
        with self._compiling:
            if self.compiled is None:
                assert self._lowered is not None
                self.compiled = self._lowered.compile(_OPTIONS)
                self._lowered = None
            return self.compiled


def _short_lived(
    function: Callable[..., Output], structure: PyTreeDef, static: dict[str, Hashable]
) -> Callable[..., Output]:
    """The function of its arguments' leaves. JAX keeps a trace for as long as its function lives."""

    def bound(*leaves: object) -> Output:
        return function(*jax.tree.unflatten(structure, leaves), **static)

    bound.__name__ = function.__name__
    return bound


@functools.lru_cache(maxsize=128)
def _program(arguments: Signature, *others: Hashable) -> SharedProgram:
    return SharedProgram(arguments.structure)


_lookup = threading.Lock()


def forget_programs() -> None:
    with _lookup:
        _program.cache_clear()
        jax.clear_caches()


def share_of_mappings() -> float:
    """The used share of Linux's limit on memory mappings, past which XLA crashes; elsewhere 0."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):
        return 0.0


def x64_enabled() -> bool:
    """Whether JAX works in 64 bits in this thread."""
    return bool(jax.enable_x64.value)


def mode() -> Mode:
    """All that this thread has set and that changes random numbers. A cache of draws needs it in its key."""
    return x64_enabled(), forms.for_this_machine()


def jit_disabled() -> bool:
    config: Any = jax.config
    return bool(config.jax_disable_jit)


def debugging() -> bool:
    """Whether the user has turned on one of JAX's aids for debugging, which hold for one thread."""
    return jit_disabled() or bool(jax.debug_nans.value)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """JAX's default rules for mixing types and ranks. Stricter ones meet the user's code in its dry run."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def host_settings() -> Iterator[None]:
    """For jaxra's own set-up, which the user's aids for debugging would only slow down."""
    with usual_promotion(), jax.disable_jit(False), jax.debug_nans(False):
        yield


def signature(arguments: object) -> Signature:
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
    return Signature(structure, types, mode())


def _program_for(function: Callable[..., object], args: tuple, static: dict[str, Hashable]) -> SharedProgram:
    device = jax.default_device.value or jax.local_devices()[0]
    key = signature(args), function, tuple(static.items()), device
    with _lookup:
        return _program(*key)


def compile_for(function: Callable[..., object], *args: object, **static: Hashable) -> SharedProgram:
    """`function` compiled for arguments like `args` on the default device, at most once."""
    program = _program_for(function, args, static)
    if program.compiled is None:
        with clock.running():
            program.lower(function, args, static)
            program.compile()
    return program


def jit_for_loops(function: Callable[..., Output], *, donated: int) -> Callable[..., Output]:
    """`jax.jit` with jaxra's options, for a function that updates one argument in place again and again."""
    return jax.jit(function, donate_argnums=donated, compiler_options=_OPTIONS)


def call(function: Callable[..., Output], *args: object, **static: Hashable) -> Output:
    """Run `function` compiled. Keyword arguments are static."""
    with jax.disable_jit(False):
        return compile_for(function, *args, **static)(*args)


def call_rules(function: Callable[..., Output], *args: object, **static: Hashable) -> Output:
    """`call` for a function that runs a protocol's rules, and so honours `jax.disable_jit`."""
    if not jit_disabled():
        return call(function, *args, **static)
    with usual_promotion(), forms.use(forms.ACCELERATOR):  # the forms with no tricks in them
        return function(*jax.device_put(args), **static)


class Caller:
    """`call` for a loop in which a function and its static arguments imply the types of the others.

    It skips looking at those types, which would keep the interpreter's lock from the other threads.
    """

    def __init__(self) -> None:
        self._programs: dict[Hashable, SharedProgram] = {}

    def __call__(self, function: Callable[..., Output], *args: object, **static: Hashable) -> Output:
        if debugging():
            return call(function, *args, **static)
        if (key := (function, *static.values())) not in self._programs:
            self._programs[key] = compile_for(function, *args, **static)
        return self._programs[key](*args)

    def with_rules(self, function: Callable[..., Output], *args: object, **static: Hashable) -> Output:
        return (call_rules if debugging() else self)(function, *args, **static)

    def full(self, shape: tuple[int, ...], value: int, dtype: np.dtype) -> Values:
        """`np.full`, for an argument of a call."""
        return np.full(shape, value, dtype)


class InThisTrace(Caller):
    """A Caller that compiles nothing, and makes each function a part of whatever is being traced."""

    def __call__(self, function: Callable[..., Output], *args: object, **static: Hashable) -> Output:
        return function(*args, **static)

    def with_rules(self, function: Callable[..., Output], *args: object, **static: Hashable) -> Output:
        return function(*args, **static)

    def full(self, shape: tuple[int, ...], value: int, dtype: np.dtype) -> Values:
        return jax.numpy.full(shape, value, jax.dtypes.canonicalize_dtype(dtype))


class Precompiler(Caller):
    """A Caller that runs nothing. It gives the shapes of a function's outputs, and compiles it in a thread.

    XLA's compiler releases the interpreter's lock, so programs that run in turn can compile side by side.
    """

    def __init__(self, *, awaited: bool) -> None:
        """If a run waits for it, it is `awaited`, and its time counts as compiling."""
        self._timed = clock.running if awaited else contextlib.nullcontext

    def __call__(self, function: Callable[..., Output], *args: object, **static: Hashable) -> Output:
        program = _program_for(function, args, static)
        if program.compiled is None:
            with self._timed():
                if program.lower(function, args, static):
                    threading.Thread(target=_compile_quietly, args=(program,), name="jaxra").start()
        return cast(Output, program.outputs)

    def full(self, shape: tuple[int, ...], value: int, dtype: np.dtype) -> Values:
        """An array that takes no memory, since nothing will read it."""
        return np.broadcast_to(np.array(value, dtype), shape)


def _compile_quietly(program: SharedProgram) -> None:
    with contextlib.suppress(Exception):  # whoever needs the program tries again, and gets the error
        program.compile()
