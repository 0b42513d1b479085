"""The two-state example as one Numba CUDA kernel, with a thread for each rollout."""

from __future__ import annotations  # Numba cannot evaluate those of an inner function.

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from numba import cuda, float32, float64, uint32, uint64

from jaxmals._core.blocks import ceil_div
from jaxmals.bench.array_peer import Answer, TwoState
from jaxmals.bench.case import Call, Case
from jaxmals.bench.cases import TWO_STATE

_THREADS = 128
_TIMES = TWO_STATE.horizon + 1
_MOMENTS = 5
# One spare column puts the rows of a block's paths into different banks of shared memory.
_PATHS_SHAPE = (_TIMES, 2, _THREADS + 1)
# The constants of the SplitMix64 generator, which makes 64 random bits of a counter and so keeps no state in memory.
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIXER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MIXER = np.uint64(0x94D049BB133111EB)


def prepare(case: Case) -> Call:
    if not cuda.is_available():
        raise ModuleNotFoundError("Numba cannot use the GPU: install numba-cuda")
    cuda.select_device(case.device_index)
    example = TwoState.of(case)
    moment_sums = launcher(example, case.dtype)

    def call(seed: int) -> Answer:
        rng = np.random.default_rng(seed)
        design = example.draw_design(rng)
        return example.solve(moment_sums(rng, case.n_rollouts, *design) / case.n_rollouts, *design)

    return call


def launcher(example: TwoState, dtype: str) -> Callable[..., Float[np.ndarray, "13 5"]]:
    """A function that runs the kernel for a generator, a count of rollouts and a design, and gives its sums."""
    kernel = cuda.jit(fastmath=True)(kernel_source(dtype))
    matrices = [cuda.to_device(matrix) for matrix in example.matrices]

    def moment_sums(rng: np.random.Generator, count: int, *design: np.ndarray) -> np.ndarray:
        sums = cuda.to_device(np.zeros((_TIMES, _MOMENTS)))
        start = rng.integers(2**64, dtype=np.uint64)
        kernel[ceil_div(count, _THREADS), _THREADS](start, count, *matrices, *map(cuda.to_device, design), sums)
        return sums.copy_to_host()

    return moment_sums


def kernel_source(dtype: str) -> Any:
    """The kernel's function for one precision. A bare Python number in it would widen float32 to float64."""
    real = float32 if dtype == "float32" else float64

    def add_moments(
        start: int,
        count: int,
        A: Float[Any, "2 2"],
        B: Float[Any, "2 1"],
        LA: Float[Any, "4 4"],
        LB: Float[Any, "2 2"],
        mean: Float[Any, " 12"],
        std: Float[Any, " 12"],
        sums: Float[Any, "13 5"],
    ) -> None:
        """Add p, q, p², pq and q² at each time to `sums`, for the state (p, q) of each rollout."""

        # Numba inlines this. As a device function of its own, it could not be compiled without a GPU.
        def two_normals(number: int) -> tuple[float, float]:
            """The pair with this number in the launch's stream, by Box and Muller's method."""
            bits = start + uint64(number) * _STRIDE
            bits = (bits ^ (bits >> uint64(30))) * _FIRST_MIXER
            bits = (bits ^ (bits >> uint64(27))) * _SECOND_MIXER
            bits = bits ^ (bits >> uint64(31))
            uniform = (real(uint32(bits >> uint64(32))) + real(0.5)) * real(2.0**-32)
            radius = math.sqrt(max(real(-2) * math.log(uniform), real(0)))
            angle = real(uint32(bits & uint64(0xFFFFFFFF))) * real(2 * math.pi * 2.0**-32)
            return radius * math.cos(angle), radius * math.sin(angle)

        paths = cuda.shared.array(_PATHS_SHAPE, real)
        thread = cuda.threadIdx.x
        rollout = cuda.grid(1)
        number = 4 * _TIMES * rollout
        p, q = two_normals(number)
        for t in range(_TIMES):
            paths[t, 0, thread] = p if rollout < count else real(0)
            paths[t, 1, thread] = q if rollout < count else real(0)
            if t == _TIMES - 1:
                break
            a, b = two_normals(number + 4 * t + 1)
            c, d = two_normals(number + 4 * t + 2)
            e, f = two_normals(number + 4 * t + 3)
            u = mean[t] + std[t] * two_normals(number + 4 * t + 4)[0]
            a11 = A[0, 0] + LA[0, 0] * a
            a21 = A[1, 0] + LA[1, 0] * a + LA[1, 1] * b
            a12 = A[0, 1] + LA[2, 0] * a + LA[2, 1] * b + LA[2, 2] * c
            a22 = A[1, 1] + LA[3, 0] * a + LA[3, 1] * b + LA[3, 2] * c + LA[3, 3] * d
            b1 = B[0, 0] + LB[0, 0] * e
            b2 = B[1, 0] + LB[1, 0] * e + LB[1, 1] * f
            p, q = a11 * p + a12 * q + b1 * u, a21 * p + a22 * q + b2 * u
        cuda.syncthreads()

        # Now a thread stands for one moment at one time, and sums it over the block's rollouts.
        if thread < _TIMES * _MOMENTS:
            t, moment = divmod(thread, _MOMENTS)
            first = 1 if moment in (1, 4) else 0
            second = 0 if moment == 2 else 1
            total = real(0)
            for other in range(_THREADS):
                total += paths[t, first, other] * (paths[t, second, other] if moment >= 2 else real(1))
            cuda.atomic.add(sums, (t, moment), float64(total))

    return add_moments
