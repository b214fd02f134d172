"""JAX's cache of compiled programs on disk. It holds for a whole process, so only its owner turns it on."""

import contextlib
import os
import re
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxra.errors import InputError

_WORTH_STORING_SECONDS = 0.05
"""Quicker programs are not worth a file. Loading one takes about a tenth as long as compiling it."""


def _folder() -> Path:
    """The cache's folder. One that the user set wins."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxra"
    return Path(jax.config.values["jax_compilation_cache_dir"] or default)


def use_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes start sooner.

    It sets JAX's `jax_compilation_cache_dir` for the whole process, which importing jaxra never does. A
    program is found by its operations, so the cache cannot change a result.

    Args:
        folder: by default the one that JAX has been given already, or else `~/.cache/jaxra`. It may
            be a bucket, such as gs://name.

    Returns:
        The folder in use.
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise InputError(f"folder must be a path, got {folder!r}")
    given = os.fspath(folder or jax.config.values["jax_compilation_cache_dir"] or _folder())
    if "://" in given:  # JAX reaches a bucket by itself
        path = Path(given)
    else:
        path = Path(given).expanduser().resolve()
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"folder {path} cannot hold the cache: {error.strerror}") from error
        given = str(path)
    jax.config.update("jax_compilation_cache_dir", given)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _WORTH_STORING_SECONDS)
    compilation_cache.reset_cache()  # JAX looks at its settings only when it first compiles
    return path


def turn_on() -> None:
    """Turn the cache on for a command. It only saves time, so a folder that cannot be made is no error."""
    with contextlib.suppress(InputError):
        use_compilation_cache()


def discard_damaged_entry(warning: str) -> bool:
    """If this is JAX's warning about an unreadable entry, delete the entries of that name and say so.

    JAX never overwrites an entry, so one that a kill or a full disk cut short would stay for ever.
    """
    if found := re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning):
        with contextlib.suppress(OSError):
            entries = list(_folder().glob(f"{found[1]}-*-cache"))
            for entry in entries:
                entry.unlink(missing_ok=True)
            return bool(entries)
    return False
