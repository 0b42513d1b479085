"""The back ends that are built in give right answers."""

import dataclasses
import functools
import importlib.util

import numpy as np
import pytest

import jaxmals as jm
from jaxmals.bench import array_peer, cases
from jaxmals.bench.backends import BUILT_IN
from jaxmals.bench.isolation import in_new_process
from jaxmals.bench.measurement import measure
from tests.support import assert_close

ON_CPU = [(backend, name) for backend in BUILT_IN if "cpu" in backend.platforms for name in backend.cases]


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "name"), ON_CPU, ids=lambda value: getattr(value, "name", value))
def test_each_passes_in_its_lowest_precision(backend, name):
    row = measure(backend, dataclasses.replace(cases.smaller(cases.CASES[name]), dtype=backend.dtypes[-1]), quick=True)
    assert row.status == "ok", row.note


@pytest.mark.parametrize("case", [cases.TWO_STATE, cases.NETWORK], ids=lambda case: case.name)
def test_the_peers_regressions_are_exact_on_exact_moments(key, case):
    case = dataclasses.replace(case)
    design = jm.random_design(key, 40, case.system.n_inputs)
    moments = jm.exact_moments(case.system, design)
    given = map(np.asarray, (moments.state_mean, moments.state_second, design.mean, design.factor))
    answer = array_peer._solve(np, array_peer.Plant.of(case, np), *given)
    for name in case.tolerances:
        assert_close(answer[name], case._truth(case)[name], 1e-7)


def simulated_sums(dtype, seed, launches, count):
    """The kernel's sums for one design, over launches of `count` rollouts each, in Numba's simulator."""
    from jaxmals.bench import cuda_peer

    example = array_peer.TwoState.of(dataclasses.replace(cases.TWO_STATE, dtype=dtype))
    rng = np.random.default_rng(seed)
    design = example.draw_design(rng)
    moment_sums = cuda_peer.launcher(example, dtype)
    answer = cuda_peer.prepare(dataclasses.replace(cases.TWO_STATE, dtype=dtype, n_rollouts=count))(seed)
    return design, np.array([moment_sums(rng, count, *design) for _ in range(launches)]), answer


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_cuda_kernel_gives_the_exact_moments_in_the_simulator(seed, key, dtype):
    # Each launch has one whole block of threads, and one that is partly idle.
    launches, count = 6, 200
    work = functools.partial(simulated_sums, dtype, seed, launches, count)
    (mean, std), sums, answer = in_new_process(work, {"NUMBA_ENABLE_CUDASIM": "1", "JAX_ENABLE_X64": "1"})
    system, design = jm.examples.two_state(), jm.InputDesign(mean[:, None], std[:, None, None])
    exact = jm.exact_moments(system, design)
    expected = np.c_[exact.state_mean, jm.algebra.half_vec(exact.state_second)]

    p, q = np.moveaxis(np.asarray(jm.simulate(key, system, design, 20_000).states), -1, 0)
    stderr = np.stack([p, q, p * p, p * q, q * q], -1).std(0) / (launches * count) ** 0.5
    assert np.abs((sums.mean(0) / count - expected) / stderr).max() < 5
    assert_close(answer["B"], system.B, 0.1)


def compiled_kernel(dtype):
    import numba
    from numba import cuda

    from jaxmals.bench import cuda_peer

    real = getattr(numba, dtype)
    signature = (numba.uint64, numba.int64, *[real[:, ::1]] * 4, real[::1], real[::1], numba.float64[:, ::1])
    return cuda.compile_ptx(cuda_peer.kernel_source(dtype), signature, cc=(8, 0), fastmath=True)[0]


@pytest.mark.slow
@pytest.mark.skipif(not importlib.util.find_spec("numba_cuda"), reason="make test-stand-in installs the compiler")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_cuda_kernel_compiles_to_ptx(dtype):
    ptx = in_new_process(functools.partial(compiled_kernel, dtype), {})
    assert ".entry" in ptx
    # Only the last addition may be in float64, which most GPUs do many times more slowly.
    assert any(f"{operation}.f64" in ptx for operation in ("mul", "fma.rn")) == (dtype == "float64")
