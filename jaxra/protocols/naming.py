"""Protocols by name, built in or from a user's file."""

import inspect
import re

from jaxra.errors import InputError
from jaxra.protocols import BUILT_IN, user_files
from jaxra.protocols.mixed import Mixed, mixed_class
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol


def protocol_class(name: str) -> type[Protocol]:
    """From "sucre", "my_module:MyProtocol" or "folder/my_module.py:MyProtocol", or two of them with a +."""
    if sides := _sides_of(name):
        return mixed_class(*map(protocol_class, sides))
    if name in BUILT_IN:
        return BUILT_IN[name]
    source, _, attribute = name.rpartition(":")
    if not source:
        raise InputError(
            f"unknown protocol {name!r}; choose from {', '.join(BUILT_IN)}, or give module:Class or FILE.json"
        )
    try:
        module = user_files.module_of(source)
    except Exception as error:
        raise InputError(
            f"protocol {name}: cannot import {source}: {type(error).__name__}: {error}"
        ) from None
    found = getattr(module, attribute, None)
    if not (inspect.isclass(found) and issubclass(found, Protocol)):
        raise InputError(f"protocol {name}: {source} has no subclass of jaxra.Protocol named {attribute!r}")
    if inspect.isabstract(found):
        raise InputError(f"protocol {name} has no repeat rule")
    return found


def full_name(protocol: Protocol) -> str:
    """The name under which `stored_class` finds the protocol's class again."""
    return _name_of(type(protocol))


def _name_of(cls: type[Protocol]) -> str:
    if issubclass(cls, Mixed):
        return "+".join(map(_name_of, cls._classes))
    return cls.name if cls in BUILT_IN.values() else f"{cls.__module__}:{cls.__qualname__}"


def _sides_of(name: str) -> list[str]:
    """The two names in that of a mix. A + in a file's path has no protocol on both of its sides."""
    sides = name.split("+")
    return (
        sides
        if len(sides) == 2 and all(each in BUILT_IN or re.search(r":[\w.<>]+$", each) for each in sides)
        else []
    )


def stored_class(name: str) -> type[Protocol]:
    """From a file's `full_name`. The latest class of that name comes first, and then an import."""
    if sides := _sides_of(name):
        return mixed_class(*map(stored_class, sides))
    module, _, qualified = name.rpartition(":")
    defined = [cls for cls in fields.REGISTERED if (cls.__module__, cls.__qualname__) == (module, qualified)]
    if defined:
        return defined[-1]
    if module == "__main__" or not all(part.isidentifier() for part in name.replace(":", ".").split(".")):
        raise InputError(f"the class {name} is not defined here; define it, or pass it as cls")
    return protocol_class(name)


def is_users(protocol: Protocol) -> bool:
    return type(protocol) not in BUILT_IN.values()


def place_of(function: object) -> str:
    """Where a user's function is defined, as `module:name`. An object that has no name gives its class's."""
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{getattr(named, '__qualname__', '')}"
