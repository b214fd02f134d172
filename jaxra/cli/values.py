"""Flag values that hold lists."""

import decimal
from collections.abc import Iterable

from jaxra.errors import InputError
from jaxra.parameters import check_number

_MOST_VALUES = 100_000


def listed(name: str, text: str) -> list[str]:
    """ "1,2,5", "1000:28000:1000" (start:stop:step, both ends included) or a mix of the two."""
    values = []
    for item in map(str.strip, text.split(",")):
        if ":" not in item:
            values.append(item)
            continue
        ends = item.split(":")
        if len(ends) > 3:
            raise InputError(f"{name}: a range is start:stop:step, got {item!r}")
        # Decimal steps land on 0.3, where floats give 0.30000000000000004.
        start, stop, step = (decimal.Decimal(repr(check_number(name, end))) for end in [*ends, "1"][:3])
        if not step or not 0 <= (stop - start) / step < _MOST_VALUES:
            raise InputError(
                f"{name}: the range {item} (start:stop:step) must hold 1 to {_MOST_VALUES} values"
            )
        count = int((stop - start) / step) + 1
        if count == 1 and len(ends) == 3 and start != stop:
            raise InputError(f"{name}: the step of {item} passes its stop; the order is start:stop:step")
        values += [str(start + index * step) for index in range(count)]
    return values


def named(flag: str, items: Iterable[str], form: str) -> dict[str, str]:
    """The NAME=VALUE pairs of a repeated flag."""
    pairs = {}
    for item in items:
        name, _, value = item.partition("=")
        if not name or not value:
            raise InputError(f"--{flag} is written --{flag}={form}, got {item!r}")
        if name in pairs:
            raise InputError(f"--{flag} names {name} twice")
        pairs[name] = value
    return pairs
