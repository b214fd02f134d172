"""JAX's cache of compiled programs on disk. Only the command, which owns its process, turns it on."""

import contextlib
import os
import re
from pathlib import Path

import jax


def _folder() -> Path:
    """A folder that the user set wins."""
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxra"
    return Path(os.environ.get("JAX_COMPILATION_CACHE_DIR", default))


def turn_on() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            _folder().mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # the cache only saves time
        jax.config.update("jax_compilation_cache_dir", str(_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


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
