"""One problem to be timed, with what makes an answer to it right."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from jaxmals.model.system import System

# What a back end prepares: a function from a seed to an estimate, or to a dict of arrays.
Call = Callable[[int], Any]


@dataclasses.dataclass(frozen=True)
class Case:
    """One problem, as a back end receives it.

    Attributes:
        name: "two-state", "network", "gradient", "fit" or "study".
        horizon: the steps of each rollout.
        n_rollouts: the rollouts of each experiment.
        tolerances: each array that an answer must have, with the largest relative error that passes.
        n_seeds: the experiments of each call, which is 1 except in the study.
        dtype: "float64" or "float32". JAX's default type is set to it.
        device: such as "cpu:0" or "gpu:0". It is JAX's default device.
    """

    name: str
    _make_system: Callable[[], System] = dataclasses.field(repr=False)
    _truth: Callable[["Case"], Mapping[str, Any]] = dataclasses.field(repr=False)
    horizon: int
    n_rollouts: int
    tolerances: Mapping[str, float]
    n_seeds: int = 1
    dtype: str = "float64"
    device: str = "cpu:0"

    @functools.cached_property
    def system(self) -> System:
        """The true plant."""
        return self._make_system()

    @property
    def platform(self) -> str:
        """The kind of the device: "cpu", "gpu" or "tpu"."""
        return platform_of(self.device)

    @property
    def device_index(self) -> int:
        """The number of the device among those of its kind."""
        return int(self.device.partition(":")[2])


def platform_of(device: str) -> str:
    """The "gpu" of a device's name such as "gpu:0"."""
    return device.partition(":")[0]


def resized(case: Case, **sizes: Any) -> Case:
    """The same problem at another size. Sampling errors, and so the tolerances, fall with the root of the data."""
    other = dataclasses.replace(case, **sizes)
    growth = (case.horizon * case.n_rollouts / (other.horizon * other.n_rollouts)) ** 0.5
    return dataclasses.replace(other, tolerances={name: growth * most for name, most in case.tolerances.items()})
