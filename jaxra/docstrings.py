"""The meanings of a class's fields, for `help` and the manual. Python keeps none, so they are read here."""

import dataclasses
import inspect
import textwrap
from typing import TypeVar

Class = TypeVar("Class", bound=type)
_HELP_WIDTH = 100


def explained(cls: Class) -> Class:
    """The class, with its fields listed in its docstring."""
    cls.__doc__ = _WithFields(cls.__doc__ or "")  # type: ignore[assignment]
    return cls


def field_meanings(cls: type) -> dict[str, str]:
    """Each public field of a dataclass or a named tuple, with its declared help or the docstring after it."""
    # Only here, since every run imports this module, and few ask for help.
    from docstring_parser import Docstring
    from docstring_parser.attrdoc import add_attribute_docstrings

    found = Docstring()
    for each in cls.__mro__:
        if each.__module__.startswith("jaxra."):
            add_attribute_docstrings(each, found)
    written = {each.arg_name: " ".join((each.description or "").split()) for each in found.params}
    names = list(cls.__annotations__)
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
        written |= {x.name: x.metadata["spec"].help for x in dataclasses.fields(cls) if "spec" in x.metadata}
    return {name: written.get(name, "") for name in names if not name.startswith("_")}


@dataclasses.dataclass(frozen=True)
class _WithFields:
    """A docstring that is made when it is asked for, so that importing reads no source."""

    own: str

    def __get__(self, _: object, cls: type) -> str:
        lines = [inspect.cleandoc(self.own), "", "Attributes:"]
        wrapper = textwrap.TextWrapper(_HELP_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
        lines += [wrapper.fill(f"{name}: {meaning}") for name, meaning in field_meanings(cls).items()]
        return "\n".join(lines)
