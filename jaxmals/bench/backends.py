"""The back ends that are compared: the library, its peers, and the floor of the random numbers."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar

from jaxmals._core.checks import check_type
from jaxmals.bench import array_peer, programs
from jaxmals.bench.case import Call, Case
from jaxmals.bench.cases import CASES, EXPERIMENTS

DTYPES = ("float64", "float32")
PLATFORMS = ("cpu", "gpu", "tpu")
# The mean square of the millions of normals in any case is 1 to well within this.
_VARIANCE_TOLERANCE = 0.005


def chosen(name: str, given: str | Sequence[str], known: Sequence[str]) -> tuple[str, ...]:
    """One name or several, as a tuple, once each is known to be among the choices."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or any(one not in known for one in names):
        raise ValueError(f"{name} must be some of {', '.join(known)}, got {', '.join(map(repr, names)) or 'none'}")
    return tuple(dict.fromkeys(names))


@dataclasses.dataclass(frozen=True)
class Backend:
    """One way to solve some of the cases. It runs in a process of its own, and may come from a script or a notebook.

    Attributes:
        name: the label of its rows.
        prepare: takes a `Case`, and returns a function from an integer seed to the answer. Only that function is timed.
            The answer is an estimate, or a dict of arrays under the same names.
        cases: the names of the cases that it solves.
        platforms: where it runs, of "cpu", "gpu" and "tpu". It gets rows for each such device.
        dtypes: the precisions that it has.

    Examples:
        >>> def prepare(case):
        ...     def call(seed):
        ...         k1, k2 = jax.random.split(jax.random.key(seed))
        ...         design = jm.random_design(k1, case.horizon, 1, wishart_scale=0.01)
        ...         return jm.mals(jm.sample_moments(jm.simulate(k2, case.system, design, case.n_rollouts), design))
        ...
        ...     return call
        >>> stored = jm.bench.Backend("stored rollouts", prepare, cases=["two-state"])
    """

    name: str
    prepare: Callable[[Case], Call]
    cases: Sequence[str] = EXPERIMENTS
    platforms: Sequence[str] = PLATFORMS
    dtypes: Sequence[str] = DTYPES

    _role: ClassVar[str] = "peer"

    def __post_init__(self) -> None:
        check_type("name", self.name, str)
        if not callable(self.prepare):
            raise ValueError(f"prepare must be a function of a case, got {type(self.prepare).__name__}")
        for field, known in (("cases", list(CASES)), ("platforms", PLATFORMS), ("dtypes", DTYPES)):
            object.__setattr__(self, field, chosen(field, getattr(self, field), known))

    def _own_version(self, case: Case) -> Case:
        """The case as this back end has to answer it."""
        return case


class Library(Backend):
    """The library itself, whose crash fails a run as a wrong answer does."""

    _role = "jaxmals"


class Floor(Backend):
    """The random numbers of a case, without the work that uses them."""

    _role = "floor"

    def _own_version(self, case: Case) -> Case:
        tolerances = {"variance": _VARIANCE_TOLERANCE}
        return dataclasses.replace(case, _truth=lambda _: {"variance": 1.0}, tolerances=tolerances)


def _from_module(name: str, case: Case) -> Call:
    """A peer's library is optional, and its memory must count for no other back end. So it is imported this late."""
    return importlib.import_module(f"jaxmals.bench.{name}").prepare(case)


BUILT_IN = (
    Library("jaxmals, lanes", functools.partial(programs.experiment, batching="lanes")),
    Library("jaxmals, vmap", functools.partial(programs.experiment, batching="vmap")),
    Library("jaxmals", programs.gradient, cases=["gradient"]),
    Library("jaxmals", programs.large_fit, cases=["fit"]),
    Library("jaxmals", programs.study, cases=["study"]),
    Backend("NumPy", array_peer.on_numpy, platforms=["cpu"]),
    Backend("Numba", functools.partial(_from_module, "numba_peer"), platforms=["cpu"], dtypes=["float64"]),
    Backend("CuPy", array_peer.on_cupy, platforms=["gpu"]),
    Backend("Numba CUDA", functools.partial(_from_module, "cuda_peer"), cases=["two-state"], platforms=["gpu"]),
    Floor("our normals alone", functools.partial(programs.normals_alone, generator=programs.own_normals)),
    Floor("jax.random.normal alone", functools.partial(programs.normals_alone, generator=programs.jax_normals)),
)


def for_quick_run(backend: Backend) -> Backend:
    """Starting a process is most of a quick row's time, so only the library itself runs in both precisions."""
    return backend if isinstance(backend, Library) else dataclasses.replace(backend, dtypes=backend.dtypes[-1:])
