"""The error and the warning that jaxra raises."""

import inspect
import warnings
from pathlib import Path


class InputError(ValueError):
    """Input that jaxra refuses. The message is one line, and names the parameter or the line."""


class JaxraWarning(UserWarning):
    """A result that needs a second look before it is used."""


def warn(message: str) -> None:
    """Issue a JaxraWarning that points at the first caller outside the package."""
    package = str(Path(__file__).parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, JaxraWarning, stacklevel=level)
