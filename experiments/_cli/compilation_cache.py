"""The command line's use of JAX's persistent compilation cache."""

import contextlib
import os
from pathlib import Path

import filelock
import jax

_MOST_BYTES = 2**30


def use_compilation_cache() -> None:
    """Keep all compiled code for the next command. The user's own settings of JAX's cache come first."""
    settings: dict[str, object] = {"jax_persistent_cache_min_compile_time_secs": 0}
    config = jax.config.values
    if config["jax_enable_compilation_cache"] and config["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # No home, or a read-only one: go on without.
            default = os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            folder = Path(os.environ.get("XDG_CACHE_HOME") or default) / "jaxsos"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(folder):
                _remove_torn_entries(folder)
                settings["jax_compilation_cache_dir"] = str(folder)
                settings["jax_compilation_cache_max_size"] = _MOST_BYTES
    for name, value in settings.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)


def _is_private(folder: Path) -> bool:
    """The cache holds code that is run, so nobody else may be able to write to it."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _remove_torn_entries(folder: Path) -> None:
    """JAX writes an entry in place, and then its time stamp. After a kill or a full disk between the two,
    it would refuse every later entry with a warning."""

    def torn() -> list[str]:
        names = set(os.listdir(folder))
        return [n for n in names if n.endswith("-cache") and n.removesuffix("cache") + "atime" not in names]

    if torn():
        with filelock.FileLock(folder / ".lockfile", timeout=10):  # JAX holds this while it writes.
            for name in torn():
                (folder / name).unlink()
