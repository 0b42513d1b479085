"""Compiled programs, kept between runs of the command in JAX's persistent cache."""

import contextlib
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxmals.cli.output import say

MOST_BYTES = 256 * 2**20
# By default JAX keeps only what took a second to compile, and many of our programs take a little less.
LEAST_SECONDS = 0.1
_TROUBLE = re.compile("Error (reading|writing) persistent compilation cache")


@contextlib.contextmanager
def keeping_programs(enabled: bool) -> Iterator[None]:
    """A folder that the user has named to JAX itself is left to JAX."""
    if enabled and jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    folder = _own_folder() if enabled else None
    if enabled and folder is None and sys.stderr.isatty():
        say("Compiled programs are not kept: the cache's folder cannot be made, or others can write to it.", aside=True)
    settings = {
        "jax_compilation_cache_dir": folder and str(folder),
        "jax_compilation_cache_max_size": MOST_BYTES,
        "jax_persistent_cache_min_compile_time_secs": LEAST_SECONDS,
    }
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", _TROUBLE.pattern)
            warnings.showwarning = functools.partial(_on_warning, folder, warnings.showwarning)
            yield
    finally:
        _configure(before)


def _on_warning(folder: Path | None, show: Callable[..., None], message: Any, *where: Any) -> None:
    """A full or read-only cache costs a compilation. JAX never replaces a damaged program, so then all are removed."""
    if not (trouble := _TROUBLE.match(str(message))):
        show(message, *where)
    elif trouble[1] == "reading" and folder is not None:
        with contextlib.suppress(OSError):
            for path in [*folder.glob("jit_*-cache"), *folder.glob("jit_*-atime")]:
                path.unlink()


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _own_folder() -> Path | None:
    """The cache's folder, unless others could write to it: loading a program runs its code."""
    import platformdirs  # Only here, so that a command without a cache runs in an environment that lacks it.

    try:
        folder = Path(os.environ.get("JAXMALS_CACHE_DIR") or platformdirs.user_cache_dir("jaxmals", appauthor=False))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022)
    return None if shared else folder
