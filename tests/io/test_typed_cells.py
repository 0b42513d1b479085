"""Workbooks, data frames and Parquet files, whose cells have types."""

import datetime
import decimal
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxmals as jm


@pytest.fixture(params=["workbook", "frame"])
def source(request, tmp_path):
    def source(**columns):
        if request.param == "frame":
            return pd.DataFrame(columns, dtype=object)
        return workbook(tmp_path, [list(columns), *zip(*columns.values(), strict=True)])

    return source


def workbook(folder, rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for place, value in cells.items():
        book.active[place] = value
    book.active["XFD1"].font = openpyxl.styles.Font(bold=True)
    book.save(folder / "log.xlsx")
    return folder / "log.xlsx"


def values(source, **options):
    return jm.read_rollouts(source, **{"states": "x"} | options).states[0, :, 0].tolist()


def test_a_decimal_mark_applies_only_to_text(source):
    assert values(source(x=[1.234, 2.345, "3,5", True])) == [1.234, 2.345, 3.5, 1]
    assert values(source(x=[1.234, 2.345, "1.500"]), decimal=",") == [1.234, 2.345, 1500]
    with pytest.raises(ValueError, match="--decimal"):
        values(source(x=[1.5, 2.5, "1,500"]))


def test_times_keep_their_types(source):
    clock = [datetime.time(23, 59, 59), datetime.time(0, 0, 0), datetime.time(0, 0, 1)]
    durations = [datetime.timedelta(days=1, seconds=k) for k in range(3)]
    dates = [datetime.datetime(2024, 1, 2, 0, 0, k) for k in range(3)]
    for times in (clock, durations, dates):
        rollouts = jm.read_rollouts(source(t=times, x=[0, 1, 2]), states="x", time="t")
        assert (rollouts.states.ravel().tolist(), rollouts.sample_time) == ([0, 1, 2], 1)
    with pytest.raises(ValueError, match="'13/02/2024' is not a time like the others"):
        values(source(t=[*dates, "13/02/2024"], x=[0, 1, 2, 3]), time="t")
    with pytest.raises(ValueError, match="is not a number"):
        values(source(x=[1.5, 2.5, dates[0]]))


def test_what_stands_around_a_sheets_table(tmp_path):
    rows = [["Gain", 20], ["t", "x"], ["s", "m"], [0, 0.5], ["# pause"], [1, "#N/A"], [2, 2.5]]
    path = workbook(tmp_path, rows, E4="mean", F4=1.5, E9="checked", XFD1048576="stray")
    np.testing.assert_array_equal(values(path), [0.5, np.nan, 2.5])
    np.testing.assert_array_equal(values(path, states=2), [0.5, np.nan, 2.5])
    with pytest.raises(ValueError, match="both the sheet"):
        values(path, sheet=["Sheet", "sheet"])
    with pytest.warns(jm.ResultWarning, match="line 3: has only empty cells"):
        assert values(workbook(tmp_path, [["x"], [1], [], [2]])) == [1, 2]


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(old, new))
    return path


def test_formulas_need_their_results(tmp_path):
    def with_result(result, kind=b""):
        path = workbook(tmp_path, [["t", "x"], [0, 1.5], [1, 2.5], [2, 77]])
        return rewritten(path, b' t="n"><v>77</v>', kind + b"><f>B3+1</f>" + result)

    for result in (b"", b"<v/>", b"<v>0</v>"):
        with pytest.raises(ValueError, match="line 4, column 'x': holds a formula that was never calculated"):
            values(with_result(result))
    assert values(with_result(b""), states="t") == [0, 1, 2]
    assert values(with_result(b"<v>3.5</v>")) == [1.5, 2.5, 3.5]
    assert values(rewritten(with_result(b"<v>0</v>"), b'fullCalcOnLoad="1"', b"")) == [1.5, 2.5, 0]
    np.testing.assert_array_equal(values(with_result(b"<v></v>", b' t="str"')), [1.5, 2.5, np.nan])
    with pytest.raises(ValueError, match="line 4"):
        values(workbook(tmp_path, [["x"], [1], [2], ["=A3+1"]]))


@pytest.mark.parametrize("labels", [("run 1", "run 2"), (1, 2)])
@pytest.mark.parametrize("columns", [{"states": "x", "trial": "run"}, {"states": 2, "trial": 1}])
def test_merged_trial_cells(tmp_path, labels, columns):
    path = workbook(tmp_path, [["run", "x"], [labels[0], 1.5], [None, 2], [labels[1], 3], [None, 4]])
    with pytest.raises(ValueError, match="names no trial"):
        jm.read_rollouts(path, states="x", trial="run")
    merged = b'</sheetData><mergeCells><mergeCell ref="A2:A3"/><mergeCell ref="A4:A5"/></mergeCells>'
    rollouts = jm.read_rollouts(rewritten(path, b"</sheetData>", merged), **columns)
    assert rollouts.states[..., 0].tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_a_sheets_clock_runs_past_a_day(tmp_path, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["t", "x"])
    for k in range(6):
        book.active.append([k / 2, k])
        book.active.cell(k + 2, 1).number_format = "h:mm:ss"
    book.save(tmp_path / "log.xlsx")
    rollouts = jm.read_rollouts(tmp_path / "log.xlsx", states="x", time="t")
    assert (rollouts.states.ravel().tolist(), rollouts.sample_time) == ([0, 1, 2, 3, 4, 5], 12 * 3600)


def test_a_sheets_totals_without_a_label_warn(tmp_path):
    with pytest.warns(jm.ResultWarning, match="line 4: begins with an empty cell"):
        values(workbook(tmp_path, [[None, "t", "x"], [None, 0, 1], [None, 1, 2], [None, None, 1.5]]))


def test_columns_of_a_frame_that_are_named_by_numbers():
    frame = pd.DataFrame([[0.0, 10, 20], [1, 11, 21]])
    rollouts = jm.read_rollouts(frame, states=np.array([1, 2]), inputs=np.int64(3))
    assert (rollouts.states[0].tolist(), rollouts.inputs.item()) == ([[0, 10], [1, 11]], 20)
    assert values(frame, states=[0, 1]) == values(frame, states=1, header=False) == [0, 1]
    with pytest.warns(jm.ResultWarning, match="header=False"):
        assert values(frame, states=1) == [10, 11]


def test_parquet(tmp_path, monkeypatch):
    path = tmp_path / "log.parquet"
    frame = pd.DataFrame(
        {
            "x": np.float32([1.25, -999.9, 3.5]),
            "y": [decimal.Decimal("1.234"), None, decimal.Decimal("2")],
            "u": pd.array([1, None, 3], "Int64"),
            "run": pd.Categorical(["a"] * 3),
        }
    )
    for index in (pd.RangeIndex(0, 6, 2, name="t"), pd.date_range("2024", periods=3, freq="2s", tz="UTC", name="t")):
        frame.set_axis(index).to_parquet(path)
        rollouts = jm.read_rollouts(path, states="X,2", inputs="u", time="t", trial="run", missing=-999.9)
        np.testing.assert_array_equal(rollouts.states[0], [[1.25, 1.234], [np.nan, np.nan], [3.5, 2]])
        np.testing.assert_array_equal(rollouts.inputs.ravel(), [1, np.nan])
        assert rollouts.sample_time == 2
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        values(path)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ValueError, match=r"pip install pyarrow"):
        values(path)
