"""Which rows a comparison has, and taking them in turn."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cloudpickle

from jaxmals._core import progress
from jaxmals._core.checks import check_type, warn
from jaxmals._core.text import printable
from jaxmals.bench import machine
from jaxmals.bench.backends import BUILT_IN, DTYPES, Backend, chosen, for_quick_run
from jaxmals.bench.case import Case, platform_of
from jaxmals.bench.cases import CASES, EXPERIMENTS, smaller
from jaxmals.bench.isolation import Failure, in_new_process
from jaxmals.bench.measurement import TIMEOUT, Row, measure
from jaxmals.bench.report import Report

Names = str | Sequence[str] | None


@progress.shown("Looking for devices")
def run(
    *,
    quick: bool = False,
    cases: Names = None,
    devices: Names = None,
    extra: Backend | Sequence[Backend] = (),
    built_in: bool = True,
) -> Report:
    """Time each back end on each case, device and precision, in a process of its own, and check its answers.

    A wrong answer makes the report not ok, with a warning. A back end that is missing, crashes or runs out of memory
    gets a row that says so, and the others go on.

    Args:
        quick: cut the problems to a fifth, give each built-in peer one precision, and by default run only the
            paper's two experiments.
        cases: some of "two-state", "network", "gradient", "fit" and "study". By default all.
        devices: such as "gpu" or "cpu:0". By default all that JAX finds.
        extra: back ends of your own, to run beside those that are built in.
        built_in: if false, only the `extra` ones run.
    """
    comparison = Comparison.of(quick, cases, devices, _checked(extra), built_in)
    report = Report(comparison.machine, list(comparison.rows()))
    if not report.ok:
        warn(report.verdict)
    return report


class Comparison(NamedTuple):
    """The machine, and each back end with a case that it is to run there."""

    machine: dict[str, Any]
    tasks: list[tuple[Backend, Case]]
    quick: bool

    @classmethod
    def of(
        cls, quick: bool, cases: Names, devices: Names, extra: Sequence[Backend] = (), built_in: bool = True
    ) -> "Comparison":
        ours = map(for_quick_run, BUILT_IN) if quick else BUILT_IN
        backends = [*ours, *extra] if built_in else extra
        if not backends:
            raise ValueError("with built_in=False there is nothing to run: pass extra")
        usual = EXPERIMENTS if quick else list(CASES)
        names = chosen("cases", usual if cases is None else cases, list(CASES))
        description = _machine()
        tasks = []
        for name, device, dtype in itertools.product(names, _devices(description, devices), DTYPES):
            case = dataclasses.replace(smaller(CASES[name]) if quick else CASES[name], device=device, dtype=dtype)
            tasks += [(backend, case) for backend in backends if _runs(backend, case)]
        for backend in extra:
            if not any(backend is other for other, _ in tasks):
                raise ValueError(
                    f"{backend.name!r} would get no row: it runs {', '.join(backend.cases)} on "
                    f"{' or '.join(backend.platforms)}. Choose other cases or devices"
                )
        return cls(description, tasks, quick)

    def rows(self) -> Iterator[Row]:
        for number, (backend, case) in enumerate(self.tasks, start=1):
            where = f"{case.name}, {backend.name}, {case.device}, {case.dtype}"
            progress.report("Row %d of %d: %s", number, len(self.tasks), printable(where))
            yield measure(backend, case, self.quick)


def _checked(extra: Backend | Sequence[Backend]) -> list[Backend]:
    """A mistake in a user's back ends shows at once, and not after the minutes that the others take."""
    backends = list(extra) if isinstance(extra, Sequence) else [extra]
    taken = {backend.name for backend in BUILT_IN}
    for backend in backends:
        check_type("each of extra", backend, Backend, remedy="pass Backend(name, prepare)")
        if backend.name in taken or not backend.name:
            raise ValueError(f"each back end needs a name of its own, got {backend.name!r}")
        taken.add(backend.name)
        try:
            cloudpickle.dumps(backend.prepare)
        except Exception as error:
            raise ValueError(
                f"{backend.name!r} cannot be sent to another process: {error}. Make that object inside prepare"
            ) from error
    return backends


def _runs(backend: Backend, case: Case) -> bool:
    return case.name in backend.cases and case.platform in backend.platforms and case.dtype in backend.dtypes


def _machine() -> dict[str, Any]:
    """Another process is asked, so that this one takes none of an accelerator's memory."""
    try:
        return in_new_process(machine.describe, {}, TIMEOUT)
    except Failure as failure:
        raise OSError(f"JAX could not start on this machine: {failure.cause}") from failure


def _devices(description: dict[str, Any], asked: Names) -> list[str]:
    """The devices that are asked for, by their own name or by that of their platform."""
    platforms = {device: platform_of(device) for device in description["devices"]}
    known = list(dict.fromkeys([*platforms.values(), *platforms]))
    names = known if asked is None else chosen("devices", asked, known)
    return [device for device, platform in platforms.items() if device in names or platform in names]
