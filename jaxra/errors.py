"""The error and the warning that jaxra raises."""

import enum
import inspect
import warnings
from pathlib import Path


class InputError(ValueError):
    """Input that jaxra refuses. The message is one line, and names the parameter or the line."""


class JaxraWarning(UserWarning):
    """A result that needs a second look before it is used."""


class Concern(enum.StrEnum):
    """The kinds of warning that a study may treat apart from the others."""

    GENERAL = enum.auto()
    UNSETTLED = enum.auto()
    """The run may not stand for the long run."""
    IDLE = enum.auto()
    """A setting has no effect."""
    NO_GAIN = enum.auto()
    """A tuning is no better than its start."""


class Note(str):
    """The text of a warning with its kind. Its subject, such as a protocol's name, stands in front."""

    concern: Concern

    def __new__(cls, text: str, concern: Concern = Concern.GENERAL, *, subject: str = "") -> "Note":
        note = super().__new__(cls, f"{subject}: {text}" if subject else text)
        note.concern = concern
        return note


def concern_of(note: str) -> Concern:
    return note.concern if isinstance(note, Note) else Concern.GENERAL


def warn(*notes: str, subject: str = "") -> None:
    """Issue a JaxraWarning for each note, which points at the first caller outside the package."""
    package = str(Path(__file__).parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    for note in notes:
        warnings.warn(Note(note, subject=subject), JaxraWarning, stacklevel=level)
