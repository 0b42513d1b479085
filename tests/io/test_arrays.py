import h5py
import numpy as np
import pytest
import scipy.io

import jaxmals as jm

X, U = np.arange(60.0).reshape(3, 10, 2), -np.arange(27.0).reshape(3, 9, 1)


def write_hdf5(path, variables):
    """The layout of MATLAB's -v7.3: a 512-byte preamble, reversed axes, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if value.dtype == object:
                members = [
                    file.create_dataset(f"#refs#/{name}{k}", data=member.T).ref for k, member in enumerate(value)
                ]
                file.create_dataset(name, data=np.array(members, h5py.ref_dtype)[:, None]).attrs["MATLAB_class"] = (
                    b"cell"
                )
            else:
                file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = b"double"
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "a.npz": lambda path, variables: np.savez(path, **variables),
    "v5.mat": scipy.io.savemat,
    "v73.mat": write_hdf5,
}


@pytest.fixture(params=WRITERS)
def written(request, tmp_path):
    def write(**variables):
        WRITERS[request.param](tmp_path / request.param, variables)
        return tmp_path / request.param

    return write


def assert_same(rollouts, states=X, inputs=U):
    np.testing.assert_array_equal(rollouts.states, states)
    np.testing.assert_array_equal(rollouts.inputs, inputs)


def test_default_names_and_axes(written):
    rollouts = jm.read_rollouts(written(states=X, inputs=U))
    assert_same(rollouts)
    assert rollouts.state_names == ("states1", "states2")


def test_other_orders_of_axes(written):
    path = written(x=X.swapaxes(0, 1), u=U[..., 0].T)
    assert_same(jm.read_rollouts(path, states="X", inputs="u", time_first=True))
    with pytest.raises(ValueError, match="--time-first"):
        jm.read_rollouts(path, states="x", inputs="u")
    path = written(x=X.transpose(1, 2, 0), u=U.transpose(1, 2, 0))
    assert_same(jm.read_rollouts(path, states="x", inputs="u", axes="time,channel,rollout"))
    path = written(a=X[..., 0], b=X[..., 1], u=U[..., 0])
    assert_same(jm.read_rollouts(path, states="a,b", inputs="u", axes="rollout,time"))


def test_one_trajectory_with_a_clock(written):
    kept = np.arange(10) != 4
    path = written(x=X[0, kept], u=np.r_[U[0, :, 0], 0][kept], t=np.arange(10.0)[kept])
    states, inputs = np.where(kept[:, None], X[:1], np.nan), np.where(kept[:9, None], U[:1], np.nan)
    assert_same(jm.read_rollouts(path, states="x", inputs="u", time="t"), states, inputs)


def test_cell_arrays_of_unequal_trials(written):
    states, inputs = np.empty(2, object), np.empty(2, object)
    states[:], inputs[:] = [X[0], X[1, :4]], [U[0], U[1, :3].T]
    path = written(x=states, u=inputs)
    if path.suffix == ".npz":
        with pytest.raises(ValueError, match="never unpickled"):
            jm.read_rollouts(path, states="x", inputs="u")
    else:
        expected = jm.Rollouts.from_trials([X[0], X[1, :4]], [U[0], U[1, :3]])
        assert_same(jm.read_rollouts(path, states="x", inputs="u"), expected.states, expected.inputs)


def test_wrong_files_get_a_message(written):
    with pytest.raises(ValueError, match=r"no variable 'z'\. The variables found are 'x'"):
        jm.read_rollouts(written(x=X), states="z")
    with pytest.raises(ValueError, match="real numbers"):
        jm.read_rollouts(written(x=X * 1j), states="x")
    with pytest.raises(ValueError, match="--axes"):
        jm.read_rollouts(written(x=np.ones((2, 100))), states="x")
    path = written(x=X)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="truncated"):
        jm.read_rollouts(path, states="x")


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".h5"])
def test_the_only_matrix_of_a_file_has_numbered_columns(tmp_path, suffix):
    path, matrix = tmp_path / f"plant{suffix}", np.c_[0.5 * np.arange(10), X[0]]

    def write(**variables):
        if suffix == ".h5":
            with h5py.File(path, "w") as file:
                file.update(variables)
        else:
            scipy.io.savemat(path, variables) if suffix == ".mat" else np.savez(path, **variables)

    write(plant_dat=matrix)
    found = jm.read_rollouts(path, states="3", inputs="2", time="1")
    assert (found.states.ravel().tolist(), found.sample_time) == (matrix[:, 2].tolist(), 0.5)
    assert found.inputs.ravel().tolist() == matrix[:-1, 1].tolist()
    write(first=matrix, second=matrix)
    with pytest.raises(ValueError, match="Name its variables: 'first', 'second'"):
        jm.read_rollouts(path, states="3")
