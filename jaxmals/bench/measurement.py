"""One row: a back end's times, memory and answer on one case."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmals.bench import machine
from jaxmals.bench.backends import Backend
from jaxmals.bench.case import Call, Case
from jaxmals.bench.isolation import Failure, in_new_process

# Warm calls go on until there are this many, or until they have taken this long together.
_MOST_WARM_CALLS = 9
_WARM_SECONDS = 4.0
_QUICK_WARM_SECONDS = 0.4
# The slowest row takes about a minute on two cores. One that takes ten has hung.
TIMEOUT = 600.0


class Row(NamedTuple):
    """One back end on one case, device and precision. A figure that could not be taken is None.

    Attributes:
        case: the name of the case.
        backend: the name of the back end.
        role: "jaxmals", "peer" or "floor".
        device: such as "cpu:0" or "gpu:0".
        dtype: "float64" or "float32".
        horizon: the steps of each rollout.
        n_rollouts: the rollouts of each experiment.
        n_seeds: the experiments of each call.
        status: "ok", "wrong", "missing", "crashed", "out of memory" or "timed out".
        note: what went wrong, if anything did.
        first_seconds: the time of the first call, which includes compiling.
        warm_seconds: the median time of the later calls.
        peak_megabytes: the peak memory of the process on the host, with the interpreter and the libraries.
        device_megabytes: the peak memory of JAX's and CuPy's arrays on an accelerator.
        error: the largest error in any part of any call's answer, as a share of its tolerance. Above 1 is wrong.
    """

    case: str
    backend: str
    role: str
    device: str
    dtype: str
    horizon: int
    n_rollouts: int
    n_seeds: int
    status: str = "ok"
    note: str = ""
    first_seconds: float | None = None
    warm_seconds: float | None = None
    peak_megabytes: float | None = None
    device_megabytes: float | None = None
    error: float | None = None


class _TimedCall(NamedTuple):
    seconds: float
    parts: dict[str, np.ndarray | None]


class _Verdict(NamedTuple):
    """An error as a share of its tolerance, and the words for it in case it is too large."""

    error: float
    note: str


def measure(backend: Backend, case: Case, quick: bool = False, timeout: float = TIMEOUT) -> Row:
    """Take a row in a new process. Whatever happens there, a row comes back."""
    sizes = case.horizon, case.n_rollouts, case.n_seeds
    row = Row(case.name, backend.name, backend._role, case.device, case.dtype, *sizes)
    environment = {"JAX_ENABLE_X64": str(case.dtype == "float64")}
    if case.platform == "cpu":
        # Starting an accelerator would add to the row's memory.
        environment["JAX_PLATFORMS"] = "cpu"
    warm_seconds = _QUICK_WARM_SECONDS if quick else _WARM_SECONDS
    work = functools.partial(_filled_in, row, backend.prepare, backend._own_version(case), warm_seconds)
    try:
        return in_new_process(work, environment, timeout)
    except Failure as failure:
        return row._replace(status=failure.status, note=failure.cause)


def _filled_in(row: Row, prepare: Callable[[Case], Call], case: Case, warm_seconds: float) -> Row:
    device = jax.local_devices(backend=case.platform)[case.device_index]
    calls: list[_TimedCall] = []
    with jax.default_device(device):
        try:
            for call in _timed_calls(prepare(case), case, warm_seconds):
                calls.append(call)
        except Exception:
            # A crash must not hide a wrong answer that came before it.
            if calls and (judged := _judged(row, case, calls)).status == "wrong":
                return judged
            raise
        # The memory is read first, since finding the truth may take more.
        row = row._replace(
            first_seconds=calls[0].seconds,
            warm_seconds=statistics.median(call.seconds for call in calls[1:]),
            peak_megabytes=machine.peak_megabytes(),
            device_megabytes=machine.peak_device_megabytes(device),
        )
        return _judged(row, case, calls)


def _timed_calls(call: Call, case: Case, warm_seconds: float) -> Iterator[_TimedCall]:
    if not callable(call):
        raise TypeError(f"prepare must return a function of a seed, got {type(call).__name__}")
    times = []
    for seed in range(1 + _MOST_WARM_CALLS):
        start = time.perf_counter()
        answer = jax.block_until_ready(call(seed))
        # Another library that works asynchronously has only finished once its numbers are on the host.
        parts = {name: _part_of(answer, name) for name in case.tolerances}
        times.append(time.perf_counter() - start)
        yield _TimedCall(times[-1], parts)
        if sum(times[1:]) > warm_seconds:
            return


def _part_of(answer: Any, name: str) -> np.ndarray | None:
    part = answer.get(name) if isinstance(answer, Mapping) else getattr(answer, name, None)
    return None if part is None else np.array(part)


def _judged(row: Row, case: Case, calls: list[_TimedCall]) -> Row:
    """The row with the worst error of any part of any answer, and with the status that follows from it."""
    truth = case._truth(case)
    worst = max(
        _verdict(case, name, part, np.asarray(truth[name], float))
        for call in calls
        for name, part in call.parts.items()
    )
    row = row._replace(error=worst.error if np.isfinite(worst.error) else None)
    return row if worst.error <= 1 else row._replace(status="wrong", note=worst.note)


def _verdict(case: Case, name: str, part: np.ndarray | None, truth: np.ndarray) -> _Verdict:
    if part is None:
        return _Verdict(
            np.inf, f"the answer lacks {name}: return an estimate, or a dict of {', '.join(case.tolerances)}"
        )
    if part.squeeze().shape != truth.squeeze().shape:
        return _Verdict(np.inf, f"{name} has shape {part.shape}, expected {truth.shape}")
    if part.dtype.kind == "f" and not np.can_cast(case.dtype, part.dtype):
        return _Verdict(np.inf, f"{name} is in {part.dtype}: follow case.dtype, or give the back end its dtypes")
    if not np.isfinite(part).all():
        return _Verdict(np.inf, f"{name} is not finite")
    error = float(np.linalg.norm(part.ravel() - truth.ravel()) / np.linalg.norm(truth))
    tolerance = case.tolerances[name]
    return _Verdict(error / tolerance, f"{name} has a relative error of {error:.2g}, above {tolerance:.2g}")
