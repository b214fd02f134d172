"""Protocols by name, built in or from a user's file."""

import importlib
import inspect
import sys
from pathlib import Path

from jaxra.errors import InputError
from jaxra.model.rules import Protocol
from jaxra.protocols import BUILT_IN


def protocol_class(name: str) -> type[Protocol]:
    """From "sucre", "my_module:MyProtocol" or "folder/my_module.py:MyProtocol"."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    source, _, attribute = name.rpartition(":")
    if not source:
        raise InputError(
            f"unknown protocol {name!r}; choose from {', '.join(BUILT_IN)}, or give module:Class"
        )
    is_file = source.endswith(".py")
    sys.path.insert(0, str(Path(source).expanduser().resolve().parent if is_file else Path.cwd()))
    try:
        module = importlib.import_module(Path(source).stem if is_file else source)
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
