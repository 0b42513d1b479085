"""A table as people save it gives the clean file's rollouts, and a wrong one gives a message."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxmals as jm
from jaxmals.io import request

CLEAN = """trial,time,x,y,u
1,0.0,1.5,-2.25,0.5
1,0.5,2.5,3.0,-1.0
1,1.0,3.5,4.125,2.0
1,1.5,4.5,5.0,
2,0.0,5.5,6.0,3.0
2,0.5,6.5,7.0,4.0
2,1.0,7.5,0.008,
"""
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS) + "\n"
STATES = [[[1.5, -2.25], [2.5, 3], [3.5, 4.125], [4.5, 5]], [[5.5, 6], [6.5, 7], [7.5, 0.008], [np.nan, np.nan]]]
INPUTS = [[[0.5], [-1], [2]], [[3], [4], [np.nan]]]
NAMES = {"states": "x,y", "inputs": "u", "trial": "trial", "time": "time"}
NUMBERS = {"states": [3, 4], "inputs": 5, "trial": 1, "time": 2}
FILLED = CLEAN.replace(",\n", ",NA\n")


@pytest.fixture
def read(tmp_path):
    def read(content, name="log.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return jm.read_rollouts(tmp_path / name, **NAMES | options)

    return read


def assert_clean(rollouts):
    np.testing.assert_array_equal(rollouts.states, STATES)
    np.testing.assert_array_equal(rollouts.inputs, INPUTS)


def with_times(*times):
    stamps = dict(zip(("0.0", "0.5", "1.0", "1.5"), times, strict=True))
    return "\n".join([HEADER, *(f"{row[0]},{stamps[row[2:5]]}{row[5:]}" for row in reversed(ROWS)), ""])


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page in a title": ("Messung bei 20 °C\n" + CLEAN).encode("cp1252"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{c}"' for c in line.split(",")) for line in CLEAN.splitlines()
    ).replace(".", ","),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "whitespace": "  " + FILLED.replace(",", "   ").replace("\n", " \n  "),
    "whitespace without the last inputs": CLEAN.replace(",", " "),
    "CR": CLEAN.replace("\n", "\r"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no final newline": CLEAN.rstrip(),
    "title and comments": "Rig 4, run 2\n# columns: x, y and u\n\n" + CLEAN.replace("\n2,0.0", "\n# pause\n2,0.0"),
    "header as a comment": "# " + FILLED.replace(",", " "),
    "units": f"{HEADER}\n-,s,[m],m/s,1\n{BODY}",
    "blank rows": "\n" + CLEAN.replace("\n2,0.0", "\n\n,,,,\n  \n2,0.0") + "\n\n",
    "spaces and case": " Trial , TIME,X ,  y,U\n" + BODY.replace(",", " , "),
    "NA": FILLED,
    "a last input": CLEAN.replace(",\n", ",9\n"),
    "trailing delimiters": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "a column of notes": HEADER + ",note\n" + BODY.replace("\n", ',"a, b\nc"\n', 1),
    "out of order": "\n".join([HEADER, *(ROWS[k] for k in (6, 2, 4, 0, 3, 5, 1))]) + "\n",
    "named trials": CLEAN.replace("\n1,", "\nrun 9,").replace("\n2,", "\nrun 10,"),
    "ISO dates": with_times(
        "2024-03-31T01:59:59+01:00",
        "2024-03-31T01:59:59.5+01:00",
        "2024-03-31T03:00:00+02:00",
        "2024-03-31T01:00:00.5Z",
    ),
    "dotted dates": with_times("31.01.2024", "01.02.2024", "02.02.2024", "03.02.2024"),
    "dates that one order fits": with_times(
        "01/31/2024 23:00", "02/01/2024 00:00", "02/01/2024 01:00", "02/01/2024 02:00"
    ),
    "clock times": with_times("09:59:59", "09:59:59.5", "10:00:00", "10:00:00.5"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("text", [BODY, CLEAN, "A title\n" + BODY, "% written by a script\n" + BODY.replace(",", "\t")])
def test_columns_by_number(read, text):
    assert_clean(read(text, **NUMBERS))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Température °C", "cp1252"), ("Скорость", "cp1251"), ("Prędkość", "cp1250"), ("温度", "cp932")],
)
def test_names_in_code_pages(read, name, encoding):
    rollouts = read(CLEAN.replace("x", name).encode(encoding), states=[name.lower(), "y"])
    assert_clean(rollouts)
    assert rollouts.state_names == (name, "y")


def test_one_table_for_each_trial(tmp_path):
    for k, rows in enumerate((ROWS[:4], ROWS[4:])):
        (tmp_path / f"{k}.tsv").write_text("\n".join([HEADER, *rows]).replace(",", "\t"))
    assert_clean(jm.read_rollouts(tmp_path / "*.tsv", states=["x", "y"], inputs="u"))


def test_data_frames(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    before = frame.copy()
    assert_clean(jm.read_rollouts(frame, **NAMES))
    assert_clean(
        jm.read_rollouts(frame.assign(time=pd.to_datetime(frame.time, unit="s")).set_index(["trial", "time"]), **NAMES)
    )
    assert_clean(jm.read_rollouts([part for _, part in frame.groupby("trial")], states="x,y", inputs="u"))
    pd.testing.assert_frame_equal(frame, before)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["About this file"])
    sheet = book.create_sheet("data")
    for row in (["A title"], [], HEADER.split(","), ["", "s", "m", "m", "V"]):
        sheet.append(row)
    for row in ROWS:
        trial, time, *values = (float(cell) if cell else None for cell in row.split(","))
        sheet.append([trial, datetime.datetime(2024, 1, 1) + datetime.timedelta(minutes=time), *values])
    book.save(path)
    assert_clean(jm.read_rollouts(path, **NAMES))
    book.copy_worksheet(sheet)["C6"] = "broken"
    book.save(path)
    with pytest.raises(ValueError, match="--sheet"):
        jm.read_rollouts(path, **NAMES)
    with pytest.raises(ValueError, match="sheet 'data Copy', line 6, column 'x'"):
        jm.read_rollouts(path, **NAMES, sheet="data copy")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        jm.read_rollouts(path, **NAMES)


def test_a_skipped_or_missing_sample_breaks_its_transitions(read):
    expected = np.array(STATES)
    expected[0, 1] = np.nan
    np.testing.assert_array_equal(read(CLEAN.replace(ROWS[1] + "\n", "")).states, expected)
    np.testing.assert_array_equal(read(CLEAN.replace("2.5,3.0", "n/a,")).states, expected)
    np.testing.assert_array_equal(
        read("x,y\n1,2\nNA,NA\n3,4\n", inputs=None, trial=None, time=None).states[0, :, 0], [1, np.nan, 3]
    )


def test_rounded_timestamps_keep_their_order_with_a_warning(read):
    with pytest.warns(jm.ResultWarning, match="line 3.*2 timestamps are repeated"):
        rollouts = read(
            CLEAN.replace("1,0.5,", "1,0.0,")
            .replace("1,1.5,", "1,1.0,")
            .replace("2,1.0", "2,2.0")
            .replace("2,0.5", "2,1.0")
        )
    assert_clean(rollouts)


def test_a_row_that_may_be_blank_or_missing_warns(read):
    with pytest.warns(jm.ResultWarning, match="line 3: has only empty cells"):
        assert read("x,y\n1,2\n,\n3,4\n,\n", **ALONE).horizon == 1


def test_numbers_are_read_exactly(read, rng):
    values = rng.normal(size=200) * 10.0 ** rng.integers(-20, 20, 200)
    for text in ("\n".join(map(repr, values.tolist())), " \u00a0\n".join(map(repr, values.tolist()))):
        np.testing.assert_array_equal(
            read("x\n" + text, states="x", inputs=None, trial=None, time=None).states.ravel(), values
        )


AMBIGUOUS_DATES = with_times("01/01/2024", "02/01/2024", "03/01/2024", "04/01/2024")
GROUPED = "x\ty\n1,500\t2\n2,250\t3\n"
ALONE = {"inputs": None, "trial": None, "time": None}


def test_options_settle_ambiguity(read):
    assert_clean(read(AMBIGUOUS_DATES, date_format="%d/%m/%Y"))
    assert read(GROUPED, **ALONE, decimal=".").states[0, 0, 0] == 1500
    assert read(GROUPED, **ALONE, decimal=",").states[0, 0, 0] == 1.5
    assert read("x\n1,5\n2,5\n", **ALONE, states="x", decimal=",").states.ravel().tolist() == [1.5, 2.5]
    assert read("0,1\n0.5,2\n1.5,3\n", **ALONE, states="1,0", header=True).states[0, 0].tolist() == [2, 0.5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"states": "x,yy"}, "no column 'yy'.*'trial', 'time', 'x', 'y', 'u'. Did you mean 'y'"),
        (CLEAN, {"states": "p,q", "inputs": "r", "trial": None, "time": None}, "found are 'trial', 'time'"),
        (CLEAN, {"states": None}, "--states"),
        (CLEAN, {"states": "x,9"}, "numbered from 1 to 5"),
        (BODY, {}, "Give columns by number"),
        (CLEAN.replace("x,y", "x,x"), {"states": "x"}, "columns 3 and 4"),
        ("title\n\n" + CLEAN.replace("6.5", "six"), {}, "line 9, column 'x': 'six' is not a number"),
        (CLEAN.replace("1.5,-2.25", "oops,-2.25"), {}, "line 2, column 'x'"),
        (BODY.replace("1.5,-2.25", "oops,-2.25"), NUMBERS, "line 1, column 'column 3'"),
        (CLEAN.replace("6.5", "inf"), {}, "line 7.*not finite"),
        (CLEAN.replace("6.5", "6,5"), {}, "line 7.*beyond the table's 5 columns"),
        (CLEAN.replace("6.5,", ""), {}, "line 7: has 4 of 5 cells"),
        (CLEAN.replace(",", ";").replace("6.5", "6,5"), {}, "line 7.*decimal mark"),
        (CLEAN.replace("\n2,0.5", "\n,0.5"), {}, "line 7.*names no trial"),
        (CLEAN.replace("\n2,0.5", "\n2,"), {}, "line 7.*gives no time"),
        (CLEAN[:-8], {}, "line 8.*truncated"),
        (CLEAN[:-4], {}, "line 8.*truncated"),
        (CLEAN + '2,1.5,"8', {}, "truncated"),
        (CLEAN.encode("utf-16")[:-3], {}, "truncated"),
        (CLEAN.encode() + bytes(9), {}, "line 9: holds binary data"),
        ("", {}, "is empty"),
        ("\n \n", {}, "is empty"),
        (HEADER, {}, "no rows of data"),
        (CLEAN, {"trial": None}, "repeats the time of line.*--trial"),
        (AMBIGUOUS_DATES, {}, "day or the month first.*--date-format"),
        ("x,y\nabc,1\n2,3\n3,4\n", ALONE, "line 2, column 'x'"),
        (GROUPED, ALONE, "line 2.*--decimal"),
        ("0,1\n0.5,2\n1.5,3\n", ALONE | {"states": "1,2"}, "--no-header"),
        ("x,y," + "z," * 20_000 + "z\n1,2\n", ALONE, "more than 10,000 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_wrong_files_get_a_message(read, content, options, message):
    with pytest.raises(ValueError, match=rf"log\.csv.*{message}"):
        read(content, **options)


def test_wrong_paths_and_limits(tmp_path, read, monkeypatch):
    for path, message in ((tmp_path, "is a folder"), (tmp_path / "absent.csv", "no such file")):
        with pytest.raises(ValueError, match=message):
            jm.read_rollouts(path, **NAMES)
    with pytest.raises(ValueError, match="at most 256 states"):
        read(CLEAN, states=range(1, 300))
    with pytest.raises(ValueError, match="given twice"):
        jm.read_rollouts([tmp_path / "log.csv"] * 2, **NAMES)
    monkeypatch.setattr(request, "MOST_VALUES", 22)
    with pytest.raises(ValueError, match="needs 24 numbers"):
        read(CLEAN)
    monkeypatch.setattr(request, "MOST_BYTES", 22)
    with pytest.raises(ValueError, match="above the limit"):
        read(CLEAN)


def test_text_far_down_a_long_file_is_located(read):
    with pytest.raises(ValueError, match="line 600002, column 'y': 'broken'"):
        read("x;y\n" + "1,5;2,5\n" * 600_000 + "1,5;broken\n", **ALONE)


def test_files_must_share_their_sample_period():
    fast, slow = (pd.DataFrame({"t": np.arange(5) * period, "x": np.arange(5)}) for period in (1, 2))
    with pytest.raises(ValueError, match="data frame 2: has a sample period of 2"):
        jm.read_rollouts([fast, slow], states="x", time="t")


def test_the_sample_time_is_kept_without_the_clocks_jitter(rng):
    def read(times):
        return jm.read_rollouts(pd.DataFrame({"t": times, "x": np.arange(len(times))}), states="x", time="t")

    assert read(np.arange(500) / 128).sample_time == 1 / 128
    assert read(0.02 * np.arange(500) + 1e-3 * rng.random(500)).select(0).sample_time == 0.02
    assert read(pd.date_range("2020-01-01", periods=9, freq="5min")).sample_time == 300
    assert jm.read_rollouts(pd.DataFrame({"x": [1, 2]}), states="x").sample_time is None
