"""A header or a row that fits only by chance never shifts the columns silently."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxmals as jm
from tests.io.test_doubts import ROWS, SPACED, first_state, reader

FRAME = pd.DataFrame({"t": [0, 0.5, 1], "x": [10, 11, 12], "u": [-20.5, 21, np.nan]})
STAMPS = pd.date_range("2024-01-01", periods=3, freq="36h")
NOTED = SPACED.replace("\n", " ok\n")
R_ROWS = '"1" 0 10 20\n"2" 1 11 21\n"3" 2 12 22\n'

READ = {
    "a unit after a name": ("Time (s)  x  u  Comment\n" + NOTED, {}),
    "a unit in the name asked for": ("Time (s) x u Comment\n" + SPACED, {"time": "Time (s)"}),
    "units after all names": ("# t [s] x [m] u [N m]\n" + SPACED, {"states": "x [m]"}),
    "names of two words": ("Run time  x  u  Comment\n" + NOTED, {}),
    "names in brackets": ("t [A] [B]\n" + SPACED, {"states": "[A]"}),
    "remarks left out": ("t x u Comment\n" + SPACED, {}),
    "remarks left out at fixed widths": ("t   x   u   Note\n0   10  20\n1   11  2   ok\n2   12  22\n", {}),
    "pandas": (FRAME.to_string(), {"time": "t"}),
    "pandas without an index": (FRAME.rename(columns={"t": "run time"}).to_string(index=False), {"time": "run time"}),
    "pandas with as many words as cells": (FRAME.rename(columns={"u": "motor speed"}).to_string(), {}),
    "pandas with empty notes": (FRAME.assign(note="").to_string(), {}),
    "pandas with dates for an index": (FRAME.set_axis(STAMPS).to_string(), {}),
    "pandas with a named index": (FRAME.set_index("t").to_string(), {"time": "t"}),
    "pandas with named dates": (FRAME.set_axis(STAMPS.rename("when")).to_string(), {"time": "when"}),
    "a remark just before the end": ("x note\n10\n11\n12\n13\n14 ok\n15", {}),
    "pandas with one column": (FRAME[["x"]].to_string(), {}),
    "pandas with one long name": (FRAME[["x"]].add_suffix(" A").to_string(), {"states": "x A"}),
    "R's print": ("  t  x  u\n1 0 10 20\n2 1 11 21\n3 2 12 22\n", {}),
    "R": ('"t" "x" "u"\n' + R_ROWS, {"time": "t"}),
    "R with tabs": (('"t" "x" "u"\n' + R_ROWS).replace(" ", "\t"), {}),
    "R with an empty last column": ('"t" "x" "u" "note"\n' + R_ROWS.replace("\n", " \n"), {}),
    "R with commas and an empty last column": ('"t","x","u","y"\n' + R_ROWS.replace("\n", " \n").replace(" ", ","), {}),
    "R's write.csv": ('"","t","x","u"\n' + R_ROWS.replace(" ", ","), {}),
    "spare names after those asked for": ("t,x,u,y,z\n" + ROWS, {"time": "t"}),
    "spare names after a clock": ("t,x,u,y\n0:00,10,0\n0:01,11,0\n0:02,12,0\n", {}),
    "the header again": ("t,x,u\n0,10,20\n# t,x,u\n1,11,21\n# u and x are fine\n2,12,22\n", {}),
    "labels only now and then": ("run,x\nA,10\n,11\nB,12\n,NA\n", {}),
    "two columns, as a line far up shows": ("10,-5\n11,5\n12,5\n" + "13,5\n" * 60, {"states": 1}),
}


@pytest.mark.parametrize("form", READ)
def test_read(tmp_path, form):
    text, options = READ[form]
    assert first_state(reader(tmp_path)(text, **options))[:3] == [10, 11, 12]


WARNED = {
    "words that may be one name": ("a b x Comment\n0 0 10\n0 0 11\n0 0 12\n", "'a b' may be one name or two"),
    "a counter and a spare cell": ("n,x\n1,10,\n2,11,\n3,12,\n", "last is taken to be spare"),
    "R with words for labels": ('"x" "u"\n"a" 10 0\n"b" 11 0\n"c" 12 0\n', "first is taken for a row label"),
    "a last row without a label": ("t,x\n0,10\n1,11\n2,12\n,11\n\n", "line 5: begins with an empty cell"),
    "two last rows without a label": ("run,x\na,10\na,11\na,12\n,11\n,1\n", r"line 5 \(and 1 more"),
    "an indented last row": ("t x u\n0 10 0\n1 11 0\n2 12 0\n 11 0\n", "line 5: begins with an empty cell"),
    "a unit above numbers": ("t (s) x\n0 0 10\n0 0 11\n0 0 12\n", "may be one name or two"),
    "a blank that a remark makes up for": (
        "t  x   u  note\n0  10  0  a\n1  11  0  b\n2  12  0  c\n3      0  7 d\n",
        "line 5: is blank where other rows",
    ),
    "a sum": ("x\n10\n11\n12\n33\n", "line 5.*sum of the rows above"),
}


@pytest.mark.parametrize("form", WARNED)
def test_read_with_a_warning(tmp_path, form):
    with pytest.warns(jm.ResultWarning) as caught:
        assert first_state(reader(tmp_path)(WARNED[form][0]))[:3] == [10, 11, 12]
    assert any(re.search(WARNED[form][1], str(warning.message)) for warning in caught)


FIXED = "t    x    u    event\n0    10   20\n"
REFUSED = {
    "a unit, or a name in brackets": (
        "t (s) x u Status\n" + SPACED.replace("\n", " 0\n"),
        r"'t \(s\)' may be one name",
    ),
    "a name of two words above a note": ("Run time x u Comment\n" + NOTED, "'Run time' may be one name"),
    "a name of two words, and a cell too": ("Run time  x  note\n0 10 a b\n1 11 c d\n", "'Run time' may be one name"),
    "row labels without quotes": ("t x u\n" + R_ROWS.replace('"', ""), "row labels too"),
    "row labels beside empty notes": ("t,x,u,note\nr1,0,10,20,\nr2,1,11,21,\n", "may be a row label"),
    "a spare name that may be the first": ("t,x,u,y\n" + ROWS, "has 4 names, but no row has more than 3"),
    "a blank cell": (FIXED + "1         21   7\n2    12   22\n", "line 3: is blank in column 2"),
    "a blank cell far down": (FIXED + "1    11   21\n" * 2000 + "2         22   ok\n", "line 2003: is blank"),
    "a blank cell in the first row": (
        "  t   x   u note\n  0      20    7\n  1  11  21\n  2   2  22\n",
        "line 2: is blank",
    ),
    "totals at fixed widths": ("t   x   u\n0   10  20\n1   11  21\n    21  41\n", "line 4: is blank in column 1"),
    "a second header": ("t,x,u\n0,10,20\n# t,u,x\n1,21,11\n", "line 3: looks like a second header"),
    "a second header with a lead": ("# t x u\n0 10 20\n# columns: t u x\n1 21 11\n", "line 3: looks like a second"),
    "a second header with spaces": ("t;x;u\n0;10;20\n% t u x\n1;21;11\n", "line 3: looks like a second header"),
    "a second header with a new name": ("t,x,u\n0,10,20\n#t,y,u\n1,5,21\n", "line 3: looks like a second header"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refused(tmp_path, form):
    with pytest.raises(ValueError, match=REFUSED[form][1]):
        reader(tmp_path)(REFUSED[form][0], inputs="u" if "totals" in form else None)


def test_a_second_header_is_refused_with_columns_by_number(tmp_path):
    with pytest.raises(ValueError, match="looks like a second header"):
        reader(tmp_path)("run,t,x\nA,0,10\nA,1,11\n# t,x,run\n0,5,B\n1,6,B\n", states=3)


@pytest.mark.parametrize("index", [True, False])
def test_a_printed_date_stays_with_its_clock_time(tmp_path, index):
    rollouts = reader(tmp_path)(FRAME.assign(t=STAMPS).to_string(index=index), time="t")
    assert (first_state(rollouts), rollouts.sample_time) == ([10, 11, 12], 36 * 3600)
