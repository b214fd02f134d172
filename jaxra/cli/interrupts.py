"""Ctrl+C, wherever it lands.

Python raises KeyboardInterrupt in whatever code runs at that moment. If that is a method which JAX's C++ has
called, JAX reports another error in its place. If it is a finaliser or one of JAX's hooks in the garbage
collector, Python prints it and goes on.
"""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator

_AGAIN_SECONDS = 0.05
"""A finaliser has returned by then. If another one is running, the signal is sent once more."""


@contextlib.contextmanager
def as_keyboard_interrupt() -> Iterator[None]:
    """Within this block, Ctrl+C always comes out as a KeyboardInterrupt."""
    usual_hook = sys.unraisablehook

    def send_again(ignored: "sys.UnraisableHookArgs") -> None:
        if isinstance(ignored.exc_value, KeyboardInterrupt):
            threading.Timer(_AGAIN_SECONDS, signal.raise_signal, [signal.SIGINT]).start()
        else:
            usual_hook(ignored)

    sys.unraisablehook = send_again
    try:
        yield
    except Exception as error:
        if _follows_from_ctrl_c(error):
            raise KeyboardInterrupt from error
        raise
    finally:
        sys.unraisablehook = usual_hook


def _follows_from_ctrl_c(error: BaseException | None) -> bool:
    if error is None:
        return False
    return isinstance(error, KeyboardInterrupt) or _follows_from_ctrl_c(error.__cause__ or error.__context__)
