"""The `jaxra` command."""

import contextlib
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from jaxra.backend import cache
from jaxra.cli.commands import COMMANDS
from jaxra.cli.parsing import parse, usage
from jaxra.errors import InputError
from jaxra.io.text import SPELL_OUT, printable
from jaxra.results.provenance import VERSION

_AGAIN_SECONDS = 0.05
"""A finaliser has returned by then. If another one is running, the signal is sent once more."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for bad input, 1 for a failure of the system."""
    name, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    status = 0
    resumes = False
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors=SPELL_OUT)
    try:
        if name in ("--help", "-h", "help"):
            print(usage(COMMANDS))
        elif name == "--version":
            print(f"jaxra {VERSION}")
        elif name not in COMMANDS:
            raise InputError(f"unknown command {name!r}; choose from {', '.join(COMMANDS)}")
        else:
            with _as_keyboard_interrupt(), warnings.catch_warnings():
                warnings.showwarning = _show_warning
                if (call := parse(name, COMMANDS[name], arguments)) is not None:
                    if argv is None:
                        cache.turn_on()
                        gc.freeze()  # collections then skip the imported modules, which saves half a second
                    resumes = COMMANDS[name].resumes and "out" in call.given
                    status = COMMANDS[name].run(call) or 0
        sys.stdout.flush()
    except InputError as error:
        return _fail(f"error: {error}", 2)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"error: {error}", 1)
    except KeyboardInterrupt:
        return _fail("interrupted" + "; run the same command to resume" * resumes, 130)
    return status


def _fail(message: str, status: int) -> int:
    print(f"jaxra: {printable(message)}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.discard_damaged_entry(str(message)):
        print(f"jaxra: warning: {printable(message)}", file=sys.stderr)


@contextlib.contextmanager
def _as_keyboard_interrupt() -> Iterator[None]:
    """Within this block, Ctrl+C always comes out as a KeyboardInterrupt.

    Python raises that in whatever code runs at the moment. If that is a method which JAX's C++ has called,
    JAX reports another error in its place. If it is a finaliser or one of JAX's hooks in the garbage
    collector, Python prints it and goes on.
    """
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
