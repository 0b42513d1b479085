"""Compiled programs, kept between runs of the command.

JAX's own cache is looked up only after tracing and lowering, which take a third of a small fit's time. Whatever goes
wrong here costs a compilation, and nothing else.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

import jaxmals
from jaxmals._core.compiling import program_store
from jaxmals._core.loops import progress
from jaxmals.cli.output import say
from jaxmals.io.atomic import replacing

MOST_BYTES = 256 * 2**20
_SUFFIX, _DIGEST = ".program", hashlib.sha256().digest_size


@contextlib.contextmanager
def keeping_programs(enabled: bool) -> Iterator[None]:
    folder = _own_folder() if enabled else None
    if enabled and folder is None and sys.stderr.isatty():
        say("Compiled programs are not kept: the cache's folder cannot be made, or others can write to it.", aside=True)
    token = program_store.set(None if folder is None else _Store(folder))
    try:
        yield
    finally:
        program_store.reset(token)


def _own_folder() -> Path | None:
    """The cache's folder, unless others could write to it: loading a program runs its code."""
    try:
        folder = Path(os.environ.get("JAXMALS_CACHE_DIR") or platformdirs.user_cache_dir("jaxmals", appauthor=False))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or status.st_mode & 0o022)
    return None if shared else folder


class _Store:
    def __init__(self, folder: Path) -> None:
        self._folder, self._setting = folder, _setting()
        self._programs: dict[str, Compiled] = {}

    def __call__(self, signature: str, compile_program: Callable[[], Compiled]) -> Compiled:
        if signature not in self._programs:
            path = self._folder / (hashlib.sha256((self._setting + signature).encode()).hexdigest() + _SUFFIX)
            if (program := _load(path)) is None:
                progress.info("Compiling, which later runs are spared", extra={"aside": True})
                program = compile_program()
                progress.info("", extra={"aside": True})
                _save(path, program)
            self._programs[signature] = program
        return self._programs[signature]


def _setting() -> str:
    """All that a program depends on besides its arguments: this code, JAX and its options, and the processor."""
    sources = hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(Path(jaxmals.__file__).parent.rglob("*.py")))
    )
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")]
    options = {name: value for name, value in jax.config.values.items() if isinstance(value, bool | int | str)}
    flags = sorted((name, value) for name, value in os.environ.items() if name.startswith(("JAX_", "XLA_")))
    machine = platform.machine(), platform.python_version(), os.cpu_count(), _processor()
    return repr((sources.hexdigest(), versions, sorted(options.items()), flags, machine))


def _processor() -> str:
    """Machines that share a home folder may have different instructions."""
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines()
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


def _load(path: Path) -> Compiled | None:
    with contextlib.suppress(Exception):  # Each decoder has exceptions of its own for bad bytes.
        content = path.read_bytes()
        if content[:_DIGEST] == _digest(path, content[_DIGEST:]):
            _load_lapack()
            code, takes, gives = pickle.loads(zlib.decompress(content[_DIGEST:]))
            with _without_native_messages():
                program = serialize_executable.deserialize_and_load(code, takes, gives, None, jax.devices()[:1])
            with contextlib.suppress(OSError):
                path.touch()
            return program
    return None


@contextlib.contextmanager
def _without_native_messages() -> Iterator[None]:
    """Some versions of XLA take their own tuning flags for instructions that this very processor lacks, and say so."""
    kept = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def _digest(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. A loaded program would call into nothing."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def _save(path: Path, program: Compiled) -> None:
    with contextlib.suppress(Exception):
        payload = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), level=1)
        with replacing(path) as file:
            file.write(_digest(path, payload) + payload)
        _trim(path.parent)


def _trim(folder: Path) -> None:
    """Remove the programs that have been unused for longest, and the drafts that killed runs left of them."""
    files = [*folder.glob("[0-9a-f]" * 64 + _SUFFIX), *folder.glob("." + "[0-9a-f]" * 30 + ".*.part")]
    total = 0
    for status, path in sorted(((path.stat(), path) for path in files), key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
