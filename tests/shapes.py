"""Checks jaxra's array types while it runs. As a script, it traces a run of each kind under that check."""

import functools
import inspect
import typing

import jax
import jaxtyping

CHECKED = [
    "jaxra.engine",
    "jaxra.model.channel",
    "jaxra.model.access",
    "jaxra.model.traffic",
    "jaxra.model.receivers",
    "jaxra.model.network",
]
arrays_checked = 0


def check(function):
    """For the import hook. It looks into tuples and dataclasses too, whose axes then have to agree."""
    if function.__name__ == "__init__":  # JAX also builds pytrees out of things that are no arrays
        return function

    @functools.wraps(function)
    def checked(*arguments, **keywords):
        hints = function.__annotations__
        for name, value in inspect.signature(function).bind(*arguments, **keywords).arguments.items():
            require(value, hints.get(name), f"{function.__qualname__}({name})")
        result = function(*arguments, **keywords)
        require(result, hints.get("return"), f"the result of {function.__qualname__}")
        return result

    return checked


def require(value, hint, where):
    global arrays_checked
    options = typing.get_args(hint) or [hint]
    if isinstance(value, jax.Array):
        shaped = [
            each for each in options if isinstance(each, type) and issubclass(each, jaxtyping.AbstractArray)
        ]
        arrays_checked += bool(shaped)
        assert not shaped or any(isinstance(value, each) for each in shaped), (
            f"{where} is {value!r}, not {hint}"
        )
    elif type(value).__module__.startswith("jaxra.") and type(value) in options:
        for name, field_hint in inspect.get_annotations(type(value)).items():
            if name == "rows":  # a selection from a table, whose length is its own
                with jaxtyping.jaxtyped("context"):
                    require(value.rows, field_hint, f"{where}.rows")
            else:
                require(getattr(value, name, None), field_hint, f"{where}.{name}")
    elif typing.get_origin(hint) is tuple and isinstance(value, tuple):
        for item, item_hint in zip(value, options, strict=False):
            require(item, item_hint, where)


def trace_every_kind():
    with jaxtyping.install_import_hook(CHECKED, "shapes.check"):
        import kinds

        import jaxra
    key = jax.random.key(0)
    for protocol, scenario in kinds.PAIRS.values():
        jax.eval_shape(lambda p=protocol, s=scenario: jaxra.step(jaxra.init(key, p, s, num_cells=21)))
    jax.eval_shape(jaxra.make_surrogate(jaxra.Learned()), jaxra.Learned())
    jaxra.simulate(*kinds.PAIRS["every access rule"], num_trials=2)
    return arrays_checked
