"""The `jaxra` command."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

from jaxra.backend import cache
from jaxra.cli import interrupts
from jaxra.cli.commands import COMMANDS
from jaxra.cli.parsing import parse, usage
from jaxra.errors import InputError
from jaxra.io.text import SPELL_OUT, printable
from jaxra.results.provenance import VERSION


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
            with interrupts.as_keyboard_interrupt(), warnings.catch_warnings():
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
