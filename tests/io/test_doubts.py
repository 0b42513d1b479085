"""Text that tempts a wrong guess is read rightly, read with a warning, or refused with its cause."""

import gzip

import numpy as np
import pandas as pd
import pytest

import jaxmals as jm
from benchmarks import random_files

ROWS = "0,10,20\n1,11,21\n2,12,22\n"
ONCE_FAILED = (7_650, 15_159, 31_996, 42_821, 48_111, 50_182, 78_656, 79_543, 83_600)
SPACED, TABBED = ROWS.replace(",", " "), ROWS.replace(",", "\t")


def reader(folder):
    def read(text, **options):
        (folder / "log.csv").write_text(text, encoding="utf-8")
        return jm.read_rollouts(folder / "log.csv", **{"states": "x"} | options)

    return read


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def first_state(rollouts):
    return rollouts.states[0, :, 0].tolist()


def with_times(times):
    return "t,x\n" + "".join(f"{time},{k}\n" for k, time in enumerate(times))


def test_random_files_are_read_exactly_or_refused_with_cause():
    again = random_files.outcomes(ONCE_FAILED, [random_files.Writer])
    assert (again["misread"], again["refused"]) == ([], [])
    found = random_files.outcomes([*range(300), 5_284, 33_685, 35_894, 40_004, 46_121, 56_774, 87_569, 98_846])
    assert (found["misread"], found["refused"]) == ([], [])
    assert len(found["read"]) > 220


READ = {
    "a comment below the header": ("# t x u\n# x in mm\n" + SPACED, {}),
    "a comment above the header": ("# x is position\n# t x u\n" + SPACED, {}),
    "a title with the name": ("x in mm\n# t x u\n" + SPACED, {}),
    "a longer title with the name": ("Logged x today at noon\n# t x u\n" + SPACED, {}),
    "a title with the name and a value": ("x,1000,2\nt,x,u\n" + ROWS, {}),
    "a unit that is a name": ("t,s,u\ns,m,V\n" + ROWS, {"states": "s"}),
    "a mark in a cell of its own": ("#\tt\tx\tu\n" + TABBED, {}),
    "a column named #": ("#,x,u\n" + ROWS, {"time": "#"}),
    "ROS": ("%time,x,u\n" + ROWS, {"time": "%time"}),
    "LabVIEW": ("Channels\t2\t\nDate\t2024/01/01\t\nX_Value\tx\tu\tComment\n" + TABBED, {}),
    "LabVIEW by number": ("Channels\t2\t\nDate\t2024/01/01\t\nX_Value\tx\tu\tComment\n" + TABBED, {"states": 2}),
    "Rigol": ("X,x,Start,Increment,\nSequence,Volt,-1e-3,1e-5\n0,10,\n1,11,\n2,12,\n", {}),
    "Keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + ROWS, {"states": 2, "inputs": 3, "time": 1, "header": True}),
    "a pure ratio": ("t,x\ns,1\n0,10\n1,11\n2,12\n", {"time": "t"}),
    "a rule under the header": ("t x u\n-----\n" + SPACED, {}),
    "a date below a title that fits": ("Rig,left\n2024-03-01\nA,10\nA,11\nA,12\n", {"states": 2}),
    "two rows of units": ("t,x,u\nTS,m,V\n,Avg,Smp\n" + ROWS, {}),
    "a quoted name of several words": ('t x "angle of attack"\n' + SPACED, {}),
    "a wrapped name": ('t,x,"u\n(V)"\n' + ROWS, {}),
    "an error in a cell that is not read": ("t,x\n#N/A,10\n#DIV/0!,11\n####,12\n", {}),
    "labels with a mark": ("run,x\n#1,10\n# pause\n#1,11\n#1,12\n#2,0\n#2,0\n", {"trial": "run"}),
    "a note with a line like a comment": ('x,note\n10,"a\n# b"\n11,"c"\n12,\n', {}),
    "a note beside the table": ("t,x,,\n0,10,,mean\n1,11,,\n2,12,,\n", {}),
}


@pytest.mark.parametrize("form", READ)
def test_read(read, form):
    text, options = READ[form]
    assert first_state(read(text, **options)) == [10, 11, 12]


WARNED = {
    "titles with numbers": ("Rate,1000\nGain,20\n0,10\n1,11\n2,12\n", {"states": 2}, "line 1 .*skipped as a title"),
    "rows above the header": ("5,6,7\nt,x,u\n" + ROWS, {}, "line 1: .*skipped as a title"),
    "a row made a comment": ("t,x\n0,10\n#0.5,99\n1,11\n2,12\n", {}, "line 3: .*skipped as a comment"),
    "the first row made a comment": ("t,x\n% 0,99\n0,10\n1,11\n2,12\n", {}, "line 2: .*skipped as a comment"),
    "a label at the start": ("x run\n10 #1\n#1 99\n11 #1\n12 #1\n", {}, "line 3: .*skipped as a comment"),
    "an unknown error": ("t,x\n0,10\n#NINCS,99\n1,11\n2,12\n", {}, "line 3: .*skipped as a comment"),
    "a code in the first row": ("t,x\nOVER,OVER\n0,10\n1,11\n2,12\n", {}, "line 2: .*skipped as units"),
    "ditto marks": ('x,note\n10,a\n11,"\n99,"\n12,b\n', {}, "line 4: .*within a quoted cell"),
    "a total": ('t,x\n0,10\n1,11\n"max",12\n', {}, "line 4: begins with a word"),
    "a title that begins with a number": (
        "10,Hz\n11,0.5\n12,1.5\n",
        {"states": 1, "decimal": "."},
        "line 1: has a word",
    ),
    "a title above labels": ("Gain,10\nA,11\nA,12\n", {"states": 2}, "line 1: has a word"),
    "a title above dates": ("Gain,5\n1 Mar 2024,10\n2 Mar 2024,11\n3 Mar 2024,12\n", {"states": 2}, "as a title"),
    "an empty line in one column": ("x\n10\n\n11\n12\n", {}, "line 3: has only empty cells"),
    "a short row": ("t,x,u\n0,10,20\n1,11\n2,12,22\n", {}, "line 3: has 2 of 3 cells"),
    "a comment that fits too": ("t x u\n# x measured manually\n" + SPACED, {}, "lines 1 and 2 could both"),
    "names that are numbers": ("2,1,x\n10,0,0\n11,1,1\n12,2,2\n", {"states": 2, "header": True}, "taken for the name"),
}


@pytest.mark.parametrize("form", WARNED)
def test_read_with_a_warning(read, form):
    text, options, message = WARNED[form]
    with pytest.warns(jm.ResultWarning, match=message):
        assert first_state(read(text, **options)) == [10, 11, 12]


REFUSED = {
    "two headers": ("# t x u\n# x measured manually\n" + SPACED, {}, "lines 1 and 2 could both be the header.*number"),
    "only a sentence": ("# x in mm\n" + SPACED, {}, "no header with 'x'"),
    "a name too many": ("No.,t,x,u\n" + ROWS, {}, "line 1: has 4 names, but no row has more than 3"),
    "a name too few": ("x,u\n" + ROWS, {}, "beyond the table's 2 columns"),
    "one column twice": ("t,x,u\n" + ROWS, {"inputs": 2}, "'x' and '2' are both column 2"),
    "one name twice": ("t,x,u\n" + ROWS, {"time": "X"}, "'x' and 'X' are both column 2"),
    "names and numbers": ("t,1,9\n" + ROWS, {"states": "1,9", "inputs": 2, "header": True}, "only names or only"),
    "a long head": ("# note\n" * 1200 + "t,x,u\n" + ROWS, {}, "1,000 lines"),
    "one column or two": ("1,5\n2,25\n", {"states": 1}, "--decimal"),
    "a label and a decimal comma": ("A 1,5\nA 2,25\n", {"states": 2}, "--decimal"),
    "thousands or decimals": ("x;u\n1.234;0,5\n2.345;1,5\n", {}, "'.*' may have a decimal point.*--decimal"),
    "a line after a wrapped cell": ('x,note\n1,"a\nb"\noops,c\n', {}, "line 4, column 'x'"),
    "too fine a time": (with_times(["20240101100059.99", "20240101100059.999"]), {"time": "t"}, "more digits"),
    "a format with a flaw": (with_times([1, 2]), {"time": "t", "date_format": "%S%S"}, "--date-format"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refused(read, form):
    text, options, message = REFUSED[form]
    with pytest.raises(ValueError, match=rf"log\.csv.*{message}"):
        read(text, **options)


def test_missing_samples_and_switches(read):
    np.testing.assert_array_equal(first_state(read("x;u\n0,5;1\n#NV;1\n2,5;1\n")), [0.5, np.nan, 2.5])
    np.testing.assert_array_equal(first_state(read("t,x\n0,True\n1,\n2,FALSE\n")), [1, np.nan, 0])
    coded = read("t;x\n-999;ERR\n-998;-999,0\n-997;1,5\n-996;inf\n", time="t", missing=[-999, "err", np.inf])
    np.testing.assert_array_equal(first_state(coded), [np.nan, np.nan, 1.5, np.nan])


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (["59:59.8", "59:59.9", "00:00.0", "00:00.1"], 0.1),
        (["23:59:58", "23:59:59", "00:00:00", "00:00:01"], 1),
        (["12:59:40", "12:59:50", "01:00:00", "01:00:10"], 10),
        (["11:59:58 PM", "11:59:59 PM", "12:00:00 AM", "12:00:01 AM"], 1),
        ([f"{hour % 24}:00:00" for hour in range(0, 72, 6)], 21_600),
        (["59:58", "59:59", "00:00", "00:01"], 1),
        (["23:58", "23:59", "00:00", "00:01"], None),
        (pd.to_timedelta([0, 100, 200], "ms").astype(str), 0.1),
        (["01/12/24 11:00 PM", "01/13/24 12:00 AM", "01/13/24 01:00 AM"], 3600),
        ([1_700_000_000_000_000_001 + 100 * k for k in range(4)], 100),
        (["24-01-31 23:00", "24-02-01 00:00", "24-02-01 01:00"], 3600),
        (["12/01/05 23:00", "12/01/06 00:00", "12/01/06 01:00"], 3600),
        (["24.Jan.30 23:00", "24.Jan.31 00:00", "24.Jan.31 01:00"], 3600),
        (["99/12/30", "99/12/31", "00/01/01"], 86_400),
        (["30.01.24", "31.01.24", "01.02.24"], 86_400),
        (["05-Mar-24", "06-Mar-24", "07-Mar-24"], 86_400),
        ([20240101100058, 20240101100059, 20240101100100], 1),
        ([20240101100000, 20240101100100, 20240101100200], 60),
        ([20240101100059.0, 20240101100059.5, 20240101100100.0], 0.5),
        ([20240101100059998, 20240101100059999, 20240101100100000], 0.001),
        ([202401012358, 202401012359, 202401020000], 60),
        ([240101100058, 240101100059, 240101100100], 1),
        (["090101100059", "090101100100", "090101100101"], 1),
        (["20240101.100059", "20240101.100100", "20240101.100101"], 1),
        (["20240101100059000000", "20240101100100000000", "20240101100101000000"], 1),
        (["240105 23:59:59", "240106 00:00:00", "240106 00:00:01"], 1),
        (["01.07.24", "01.08.24", "01.09.24"], 31 * 86_400),
        ([20240130, 20240131, 20240201], 86_400),
        (["20240101T100059", "20240101T100100", "20240101T100101"], 1),
        ([1701011258, 1701011259, 1701011260], 1),
        ([100_000, 100_100, 100_200], 100),
    ],
)
def test_clocks_keep_their_order_and_period(read, times, period):
    rollouts = read(with_times(times), time="t")
    assert (first_state(rollouts), rollouts.sample_time) == (list(range(len(times))), period)


@pytest.mark.parametrize(
    ("times", "form", "period"),
    [
        (["24-01-05", "24-01-06", "24-01-07"], "%y-%m-%d", 86_400),
        (["24.01.05", "24.01.12", "24.01.19"], "%y.%m.%d", 7 * 86_400),
        ([201201101000, 201201101001, 201201101002], "%Y%m%d%H%M", 60),
    ],
)
def test_a_year_in_doubt_needs_a_format(read, times, form, period):
    with pytest.raises(ValueError, match=r"year.*--date-format"):
        read(with_times(times), time="t")
    assert read(with_times(times), time="t", date_format=form).sample_time == period


@pytest.mark.parametrize("days", [("24-10-11", "24-08-06"), ("01/02/2024", "01/03/2024")])
def test_only_the_steps_within_trials_need_to_be_sure(read, days):
    text = "run,t,x\n" + "".join(f"{run},{day} 10:0{k},{k}\n" for run, day in enumerate(days) for k in range(3))
    rollouts = read(text, time="t", trial="run")
    assert (rollouts.states[..., 0].tolist(), rollouts.sample_time) == ([[0, 1, 2]] * 2, 60)


def test_numbers_that_carry_like_a_clock_warn(read):
    text = with_times(["095957", "095958", "095959", "100000"])
    with pytest.warns(jm.ResultWarning, match="--date-format.*%H%M%S"):
        read(text, time="t")
    assert first_state(read(text, time="t", date_format="%H%M%S")) == [0, 1, 2, 3]


def test_a_format_says_whether_a_clock_has_hours(read):
    rollouts = read(with_times(["23:58", "23:59", "00:00"]), time="t", date_format="%H:%M")
    assert (first_state(rollouts), rollouts.sample_time) == ([0, 1, 2], 60)


@pytest.mark.parametrize(
    "times",
    [
        [254, 255, 0, 1],
        [0, 1, 2, 0.5, 1.5, 2.5],
        (0.7 * np.arange(20) % 2.5).round(1),
        [*range(65_500, 65_536), *range(20)],
        [*range(50), *np.arange(46.3, 90)],
        [*range(30), *np.arange(0.5, 30)],
        [*range(200), *range(198, 300)],
        ["00:00:01", "23:59:58", "00:00:00", "23:59:59"],
        ["2024-05-01 23:59:58", "2024-05-01 23:59:59", "2024-05-01 00:00:00", "2024-05-01 00:00:01"],
        pd.date_range("2024-10-27", periods=48, freq="30min", tz="Europe/Berlin").tz_localize(None),
    ],
)
def test_a_clock_that_jumps_back_is_refused(read, times):
    with pytest.raises(ValueError, match=r"runs backwards|repeats the time"):
        read(with_times(times), time="t")


def test_a_counter_that_may_have_run_exactly_one_round_warns(read):
    with pytest.warns(jm.ResultWarning, match="starts again at .*line 32"):
        assert first_state(read(with_times([*range(30, 60), *range(30)]), time="t"))[0] == 30


def test_a_late_row_beside_a_gap_is_sorted(read):
    times = [*range(20), 21, 20, *range(23, 30)]
    np.testing.assert_array_equal(first_state(read(with_times(times), time="t"))[19:24], [19, 21, 20, np.nan, 22])


def test_trials_must_share_their_sample_period(read):
    def table(period, count):
        slow, other = [f"a,{k / 10},0\n" for k in range(21)], [f"b,{k * period},0\n" for k in range(count)]
        return "".join(["run,t,x\n", *slow, *other])

    for period in (0.05, 0.2):
        with pytest.raises(ValueError, match=f"trial 'b' has a sample period of {period}, but others have 0.1"):
            read(table(period, 5), time="t", trial="run")
    with pytest.warns(jm.ResultWarning, match="trial 'b'.*skipped samples"):
        assert read(table(0.2, 2), time="t", trial="run").sample_time == 0.1


def test_compressed_text(tmp_path, monkeypatch):
    path, packed = tmp_path / "log.csv.gz", gzip.compress(("t,x,u\n" + ROWS + "\n" * 200).encode())
    path.write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="truncated"):
        jm.read_rollouts(path, states="x")
    path.write_bytes(packed)
    assert first_state(jm.read_rollouts(path, states="x")) == [10, 11, 12]
    monkeypatch.setattr("jaxmals.io.request.MOST_BYTES", 100)
    with pytest.raises(ValueError, match="above the limit"):
        jm.read_rollouts(path, states="x")
