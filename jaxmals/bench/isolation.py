"""Calling a function in a new process, where nothing is compiled yet, and where a crash harms no other work."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

import cloudpickle

from jaxmals._core.checks import is_out_of_memory

Result = TypeVar("Result")

_ENVIRONMENT = {
    # JAX would take three quarters of a GPU at once, which would leave too little for a peer.
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    # A first call must really compile.
    "JAX_ENABLE_COMPILATION_CACHE": "false",
    "CUPY_CACHE_IN_MEMORY": "1",
}
# Collecting garbage during the imports, and tidying up at the end, would nearly double a short process's time.
_SERVE = f"""
import gc, os, sys
gc.disable()
from {__name__} import serve
gc.enable()
serve(sys.argv[1])
os._exit(0)
"""


class Failure(Exception):
    """Why a process gave no result. The `status` is "missing", "out of memory", "timed out" or "crashed"."""

    def __init__(self, status: str, cause: str) -> None:
        super().__init__(status, cause)
        self.status = status
        self.cause = cause

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        first_line = str(error).strip().partition("\n")[0]
        cause = f"{type(error).__name__}: {first_line}".removesuffix(": ")
        if isinstance(error, ModuleNotFoundError):
            return cls("missing", first_line)
        if is_out_of_memory(error):
            return cls("out of memory", cause)
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return cls("crashed", f"{cause} (in {frame.name}, line {frame.lineno})")


def in_new_process(
    function: Callable[[], Result], environment: Mapping[str, str], timeout: float | None = None
) -> Result:
    """The result of `function()`, or a `Failure`. The function may be a closure, or come from a notebook."""
    # The new process must find the same modules as this one, and no others.
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    variables = {**os.environ, **_ENVIRONMENT, **environment, "PYTHONPATH": paths}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "function").write_bytes(cloudpickle.dumps(function))
        with (folder / "output").open("wb") as output:
            command = [sys.executable, "-P", "-c", _SERVE, name]
            try:
                process = subprocess.run(
                    command, env=variables, stdin=subprocess.DEVNULL, stdout=output, stderr=output, timeout=timeout
                )
            except subprocess.TimeoutExpired:
                raise Failure("timed out", f"it was stopped after {timeout:g} s") from None
        if not (folder / "outcome").exists():
            raise _sudden_end(process.returncode, (folder / "output").read_text(errors="replace"))
        outcome = pickle.loads((folder / "outcome").read_bytes())
    if isinstance(outcome, Failure):
        raise outcome
    return outcome


def serve(folder: str) -> None:
    """The new process's side of `in_new_process`."""
    try:
        outcome = pickle.loads(Path(folder, "function").read_bytes())()
    except Exception as error:
        outcome = Failure.of(error)
        outcome.add_note(traceback.format_exc())
    Path(folder, "outcome").write_bytes(cloudpickle.dumps(outcome))


def _sudden_end(code: int, output: str) -> Failure:
    if code < 0 and -code == signal.SIGKILL:
        return Failure("out of memory", "the system killed it, as it does when memory runs out")
    how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    last_line = output.strip().rpartition("\n")[2]
    return Failure("crashed", f"{how}: {last_line}".removesuffix(": "))
