"""Tables and the classes of their columns. mat-io wrote the fixtures, which serve where it cannot be installed."""

import struct
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import jaxmals as jm
from jaxmals.io.arrays.variables import open_arrays, read_variable
from tests.io.test_nested_arrays import record

V7, V73 = (Path(__file__).with_name("fixtures") / f"tables-{version}.mat" for version in ("v7", "v7.3"))
X = np.arange(4.0)[:, None]
same = np.testing.assert_array_equal


def read(path, name):
    with open_arrays(path) as root:
        return read_variable(path, root, name, numeric=False)[1]


def cells(*values):
    return np.fromiter(values, object)[None]


@pytest.fixture
def instance(matio):
    return lambda kind, **properties: matio.utils.MatlabOpaque(properties, kind)


@pytest.fixture
def table(instance):
    def build(version=4.0, **columns):
        names, props = cells(*columns), record(versionSavedFrom=version)
        return instance("table", data=cells(*columns.values()), varnames=names, nrows=4.0, props=props)

    return build


@pytest.mark.parametrize("path", [V7, V73], ids=["v7", "v7.3"])
def test_reading_needs_no_mat_io(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    assert pd.Series(read(path, "T.run")).fillna("?").tolist() == ["b", "b", "a", "?"]
    assert pd.Series(read(path, "T.note")).fillna("?").tolist() == ["größe", "", "?", "😀"]
    same(read(path, "log.TT.Time"), pd.date_range("2024-02-29", periods=4, freq="2s"))
    rollouts = jm.read_rollouts(path, states="x", time="lag")
    assert (rollouts.states.ravel().tolist(), rollouts.sample_time) == ([0, 2, 4, 6], 0.5)


def test_kinds_of_columns(saved, table):
    text = ["a😀", "a😀", "b😀", "c😀"]
    columns = {"m": np.c_[X, -X], "m_1": X + 1, "on": X > 1, "chars": np.array(text), "cells": cells(*text).T}
    path = saved(T=table(**columns, **{" u": np.int8(-X), "v": X, "v ": -X}))
    expected = {"m_1_1": X, "m_2": -X, "m_1": X + 1, "on": X > 1, "u": -X, "chars": text, "cells": text}
    for name, values in expected.items():
        same(read(path, f"T.{name}"), np.ravel(values))
    with pytest.raises(ValueError, match="are all named 'v'"):
        read(path, "T.v")


def test_an_enumeration_gives_labels(saved, table):
    def modes(*numbers):
        indices = np.uint32([[1], [1], [0], [0]])
        return record(EnumerationInstanceTag=np.uint32(0), ValueNames=np.uint32([numbers]), ValueIndices=indices)

    # The members are named by numbers in the file's list of all names. Any two serve here.
    labels = read(saved(T=table(mode=modes(1, 2))), "T.mode").tolist()
    swapped = read(saved(T=table(mode=modes(2, 1))), "T.mode").tolist()
    assert labels[0] == labels[1] != labels[2] == labels[3]
    assert swapped == labels[::-1]


def test_times_keep_their_precision_and_range(saved, instance):
    path = saved(
        fine=instance("datetime", data=np.array([[1.7e12 + 1e-6j, np.nan, np.inf]])),
        early=instance("datetime", data=np.array([["1500-01-01"]], "M8[ms]").astype(float)),
    )
    same(read(path, "fine").ravel(), np.array([1_700_000_000 * 10**9 + 1, "NaT", "NaT"], "M8[ns]"))
    assert str(read(path, "early")[0, 0]).startswith("1500-01-01T00:00:00")


def test_regular_row_times(saved, instance):
    def times(**step):
        origin = np.array([["2024-01-15T06"]], "M8[ms]")
        rows = record(origin=origin, specifiedAsRate=np.bool_("sampleRate" in step), **step)
        names = {"varNames": cells("x"), "dimNames": cells("Time", "Variables")}
        fields = record(versionSavedFrom=6.0, numRows=4.0, data=cells(X), rowTimes=rows, **names)
        return (read(saved(TT=instance("timetable", any=fields)), "Time") - origin[0]) / np.timedelta64(1, "s")

    same(times(sampleRate=3.0), [0, 0.333333333, 0.666666667, 1])
    same(times(stepSize=instance("duration", millis=250.0)), [0, 0.25, 0.5, 0.75])
    monthly = instance("calendarDuration", components=record(months=1.0, days=0.0, millis=0.0))
    same(times(stepSize=monthly) / 86_400, [0, 31, 60, 91])


def test_a_refused_column_leaves_the_others(saved, table, instance):
    refused = {
        "short": (X[:3], "table column with missing or damaged contents"),
        "far": (instance("duration", millis=X * 1e30), "table column with times beyond 285,000 years"),
        "cube": (np.ones((4, 2, 2)), "array of more than two axes"),
        "inner": (table(x=X), "table within a table"),
        "mixed": (cells("a", 1.0, "b", 2.0).T, "column of cells other than text"),
        "series": (instance("timeseries", Data=X), "timeseries"),
    }
    path = saved(T=table(x=X, **{name: value for name, (value, _) in refused.items()}), new=table(9.0, x=X))
    same(read(path, "T.x"), X.ravel())
    for name, (_, cause) in refused.items():
        with pytest.raises(ValueError, match=f"'T.{name}' is a MATLAB {cause}"):
            read(path, f"T.{name}")
    with pytest.raises(ValueError, match="'new' is a MATLAB table in a newer format"):
        read(path, "new.x")


def test_an_object_from_before_classdef_is_a_struct(saved, matio):
    same(read(saved(old=matio.utils.MatlabObject(record(x=X), "logger")), "old.x"), X)


def assert_only_objects_are_refused(path, cause):
    same(read(path, "plain"), X)
    for name in ("T.x", "log.TT.x"):
        with pytest.raises(ValueError, match=f"is a MATLAB (time)?table {cause}"):
            read(path, name)


@pytest.mark.parametrize("damage", ["absent", "shortened", "checksum"])
def test_damaged_contents_in_v7(tmp_path, damage):
    data, path = V7.read_bytes(), tmp_path / "log.mat"
    (start,) = struct.unpack_from("<Q", data, 116)
    contents = zlib.decompress(data[start + 8 :])
    packed = zlib.compress(contents[:-500]) if damage == "shortened" else zlib.compress(contents)[:-4] + bytes(4)
    path.write_bytes(data[:start] + (b"" if damage == "absent" else struct.pack("<II", 15, len(packed)) + packed))
    if damage == "checksum":  # It may already show while the variables are listed.
        with pytest.raises(ValueError, match="damaged"):
            read(path, "T.x")
    else:
        assert_only_objects_are_refused(path, "with missing or damaged contents")


@pytest.mark.parametrize(
    ("word", "value", "cause"), [(0, 5, "in a newer format"), (0, 0, "with missing"), (4, 10**6, "with missing")]
)
def test_a_changed_index_in_v73(tmp_path, word, value, cause):
    path = tmp_path / "log.mat"
    path.write_bytes(V73.read_bytes())
    with h5py.File(path, "r+") as file:
        index = file[file["#subsystem#/MCOS"][0, 0]]
        words = index[()].ravel().view("<u4")
        words[word] = value
        index[...] = words.view(np.uint8).reshape(index.shape)
    assert_only_objects_are_refused(path, cause)


@pytest.mark.parametrize("source", [V7, V73], ids=["v7", "v7.3"])
def test_a_truncated_file(tmp_path, source):
    (tmp_path / "log.mat").write_bytes(source.read_bytes()[:-100])
    with pytest.raises(ValueError, match="is truncated"):
        jm.read_rollouts(tmp_path / "log.mat", states="T.x")
