"""Structs, MATLAB's objects, plain HDF5 and npy."""

import struct

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxmals as jm
from jaxmals.io.model_files import read_directions

X, TIME = np.arange(8.0).reshape(4, 2), np.arange(4.0)[:, None] / 2


def element(kind, data):
    """A data element of a MAT-file of version 5."""
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, shape, name, contents):
    flags, dimensions = element(6, struct.pack("<II", kind, 0)), element(5, struct.pack("<ii", *shape))
    return element(14, flags + dimensions + element(1, name) + contents)


def record(shape=(1, 1), **fields):
    array = np.empty(shape, [(name, object) for name in fields])
    for name, values in fields.items():
        for k, value in enumerate(values if array.size > 1 else [values]):
            array[name][0, k] = value
    return array


def test_structs_by_dotted_path(saved):
    path = saved(
        simout=record(time=TIME, signals=record(values=X, label=np.array(["level"]))),
        scope=record(signals=record((1, 2), values=[X[:, :1], X[:, 1:]])),
    )
    rollouts = jm.read_rollouts(path, states="simout.Signals.values", time="simout.time")
    assert (rollouts.states[0].tolist(), rollouts.sample_time) == (X.tolist(), 0.5)
    assert rollouts.state_names == ("simout.signals.values1", "simout.signals.values2")
    np.testing.assert_array_equal(
        jm.read_rollouts(path, states="scope.signals(1).values,scope.signals.2.values").states[0], X
    )
    for wanted, message in {
        "simout": "is a struct. Name its members: .*'simout.time'",
        "simout.signal": "Did you mean 'signals'",
        "simout.time.x": "has no member 'x'",
        "simout.signals.label": "real numbers|MATLAB char",
        "scope.signals.values": "an array of structs.*'1', '2'",
        "simout.time,SIMOUT.time": "both the variable",
    }.items():
        with pytest.raises(ValueError, match=message):
            jm.read_rollouts(path, states=wanted)


def test_tables_and_timetables(saved):
    table = pd.DataFrame({"x": X[:, 0], "u": X[:, 1], "run": pd.Categorical(["a", "a", "b", "b"])})
    path = saved(T=table, plain=X, recorded=np.array([["2024-01-01"]], "datetime64[ms]"))
    np.testing.assert_array_equal(jm.read_rollouts(path, states="plain").states[0], X)
    for prefix in ("T.", ""):
        rollouts = jm.read_rollouts(path, states=f"{prefix}x", inputs=f"{prefix}u", trial=f"{prefix}run")
        assert (rollouts.states[..., 0].tolist(), rollouts.inputs.ravel().tolist()) == ([[0, 2], [4, 6]], [1, 5])
    with pytest.raises(ValueError, match=r"is a MATLAB table. Name its members: 'T\.x'"):
        jm.read_rollouts(path, states="T")
    with pytest.raises(ValueError, match="real numbers"):
        jm.read_rollouts(path, states="recorded")
    for index in (pd.to_timedelta([0, 2, 4, 8], "s"), pd.to_datetime([0, 2, 4, 8], unit="s")):
        path = saved(log=record(TT=table[["x"]].set_axis(index.rename("Time"))))
        rollouts = jm.read_rollouts(path, states="log.TT.x", time="log.TT.Time")
        np.testing.assert_array_equal(rollouts.states.ravel(), [0, 2, 4, np.nan, 6])
        assert rollouts.sample_time == 2


def test_a_column_called_like_its_table(saved):
    rollouts = jm.read_rollouts(saved(T=pd.DataFrame({"t": TIME.ravel(), "x": X[:, 0]})), states="x", time="t")
    assert (rollouts.states.ravel().tolist(), rollouts.sample_time) == ([0, 2, 4, 6], 0.5)


def test_simulinks_signals_have_time_last(saved):
    path = saved(
        out=record(time=TIME, signals=record(values=X.T[:, None])),
        row=record(signals=record(values=X.T[None])),
        x=X.T[:, None],
        u=TIME.T[None],
        pairs=np.ones((2, 2, 1)),
        first=np.arange(6.0).reshape(2, 1, 3),
    )
    for name in ("out.signals.values", "row.signals.values", "x"):
        rollouts = jm.read_rollouts(path, states=name, inputs="u", time="out.time")
        assert (rollouts.states.tolist(), rollouts.inputs.ravel().tolist()) == ([X.tolist()], [0, 0.5, 1])
    assert jm.read_rollouts(path, states="pairs", inputs="first").inputs.tolist() == [[[0, 1, 2]], [[3, 4, 5]]]


def test_hdf5_groups_with_dots(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        file["run_0.5Hz/v1.2/x"], file["run_0/x"] = X, -X
    for name in ("run_0.5Hz/v1.2/x", "/run_0.5Hz/v1.2/x", "run_0.5Hz.v1.2.x"):
        np.testing.assert_array_equal(jm.read_rollouts(tmp_path / "log.h5", states=name).states[0], X)


def test_packed_hdf5(tmp_path):
    def read(stored, missing=None, **attributes):
        with h5py.File(tmp_path / "log.h5", "w") as file:
            file.create_dataset("states", data=stored).attrs.update(attributes)
        return jm.read_rollouts(tmp_path / "log.h5", missing=missing).states.ravel()

    counts, same = np.int16([2, -999, 30_000]), np.testing.assert_array_equal
    same(read(counts, scale_factor=0.5, add_offset=[10], _FillValue=np.int16(-999)), [11, np.nan, 15_010])
    same(read(counts, scale_factor=np.int16(2), missing=-999), [4, np.nan, 60_000])
    same(read(counts, valid_range=[0, 100]), [2, np.nan, np.nan])
    same(read(np.float32([1, -999.9, 3]), missing_value=-999.9), [1, np.nan, 3])
    same(read(np.int8([1, -2, -1]), _Unsigned="true", _FillValue=np.int8(-1)), [1, 254, np.nan])
    with pytest.warns(jm.ResultWarning, match="'Gain' is not applied"):
        same(read(counts, Gain=2.0, offset=0), counts)
    with pytest.raises(ValueError, match="'scale_factor' that is not a plain number"):
        read(counts, scale_factor="0.5")


def test_an_objects_handle_is_never_data(tmp_path):
    handle, path = np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]), tmp_path / "log.mat"
    scipy.io.savemat(path, {"states": X})
    names = b"".join(element(1, name) for name in (b"T", b"MCOS", b"table"))
    opaque = element(6, struct.pack("<II", 17, 0)) + names + matrix(13, (6, 1), b"", element(6, handle.tobytes()))
    path.write_bytes(path.read_bytes() + element(14, opaque))
    np.testing.assert_array_equal(jm.read_rollouts(path).states[0], X)
    with pytest.raises(ValueError, match="'T' is a MATLAB table"):
        jm.read_rollouts(path, states="T")
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("T", data=handle).attrs.update(MATLAB_class=b"table", MATLAB_object_decode=3)
    with pytest.raises(ValueError, match="'T' is a MATLAB table"):
        jm.read_rollouts(path, states="T")


def test_a_cell_may_hold_one_sample(saved):
    cells = np.empty((1, 2), object)
    cells[0, 0], cells[0, 1] = X, X[1:2]
    states = jm.read_rollouts(saved(states=cells)).states
    np.testing.assert_array_equal(states, [X, [X[1], *np.full((3, 2), np.nan)]])


@pytest.mark.parametrize("name", ["log.h5", "log.mat"])
def test_plain_hdf5_is_not_transposed(tmp_path, name):
    with h5py.File(tmp_path / name, "w") as file:
        file["States"], file["Inputs"], file["run 1/x.raw"] = X, TIME, X.astype(">i2")
        file["log"] = np.rec.fromarrays([TIME.ravel(), X[:, 0]], names="t,x")
        file["elsewhere"] = h5py.ExternalLink("other.h5", "x")
    rollouts = jm.read_rollouts(tmp_path / name)
    assert (rollouts.states[0].tolist(), rollouts.inputs.ravel().tolist()) == (X.tolist(), [0, 0.5, 1])
    np.testing.assert_array_equal(jm.read_rollouts(tmp_path / name, states="/run 1/x.raw").states[0], X)
    assert jm.read_rollouts(tmp_path / name, states="log.x", time="log/t").sample_time == 0.5
    with pytest.raises(ValueError, match="is a link"):
        jm.read_rollouts(tmp_path / name, states="elsewhere")


def test_npy(tmp_path):
    path = tmp_path / "log.npy"
    np.save(path, np.c_[TIME, X])
    np.testing.assert_array_equal(jm.read_rollouts(path).states[0], np.c_[TIME, X])
    rollouts = jm.read_rollouts(path, states=[3, 2], time=1, missing=7)
    np.testing.assert_array_equal(rollouts.states[0], [[1, 0], [3, 2], [5, 4], [np.nan, 6]])
    np.save(path, np.rec.fromarrays([X[:, 0], np.float32([1, -999.9, 2, 3])], names="x,u"))
    rollouts = jm.read_rollouts(path, states="x", inputs="u", missing=-999.9)
    np.testing.assert_array_equal(rollouts.inputs.ravel(), [1, np.nan, 2])
    np.save(path, np.array([X, None], object))
    with pytest.raises(ValueError, match="never unpickled"):
        jm.read_rollouts(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mat", b"# Created by Octave 9\n# name: states\n", "Octave's own text"),
        ("a.mat", b"   1.0000000e+00   2.0000000e+00\n", "save -ascii"),
        ("a.npz", b"PK\5\6" + struct.pack("<4H2IH", 0, 0, 1, 1, 46, 0, 0), "damaged"),
        ("a.h5", b"t,x\n0,1\n", "not a .h5 file"),
    ],
)
def test_other_contents_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        jm.read_rollouts(tmp_path / name)


def test_directions_from_matlab_for_a_single_input(saved):
    directions = read_directions(saved(A=np.zeros((0, 0)), B=np.array([[1.0, 0], [0, 2], [3, 3]])))
    assert (directions.A.shape, directions.B.tolist()) == ((0, 2, 2), [[[1], [0]], [[0], [2]], [[3], [3]]])
    assert read_directions(saved(A=np.ones((1, 1)), B=np.ones((1, 1)))).A.shape == (1, 1, 1)
