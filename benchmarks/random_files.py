"""Known tables, written as text in random ways and read back. `python -m benchmarks.random_files [[FIRST] STOP]`

The reader must return exactly the table. It may instead raise ValueError for a file that is ambiguous or has a flaw.
The seeds run from FIRST, or 0, to before STOP, or 100,000. The exit status is 1 if any file fails.
"""

import argparse
import collections
import dataclasses
import datetime
import gc
import gzip
import random
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxmals as jm
from benchmarks.common import write

NAMES = ["x", "y", "u", "T1", "speed", "Druck", "flow_rate", "CH2", "V", "Höhe", "field.z", "pump A", "T (°C)"]
UNITS = ["m", "[m/s]", "°C", "V", "bar", "%", "(kg)", "counts", "l/min"]
TITLES = ["Rig 4", "Logged by Müller, second try", "2024-03-01", 'A 5" pipe', "{name} in mm", "{name} is calibrated"]
KEYED_TITLES = [["Sample rate", "1000"], ["Gain", "2.5"], ["Date", "2024/01/01"], ["Operator", "Bob"]]
COMMENTS = ["pause", "{name} in mm", "{name} is the first sensor", "gain: 20", "3 runs, then a break; see notes", ""]
NOTES = ["ok", "", "valve open", "check; later", "a, b", "#2 replaced", "two\nlines"]
MISSING = ["", "NA", "NaN", "nan", "null", "N/A", "#N/A", "#NV"]
ENCODINGS = ["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
# The period in seconds, and the spelling of a moment.
CLOCKS: dict[str, tuple[float, Callable[[datetime.datetime], str]]] = {
    "ISO": (0.5, lambda t: t.isoformat()),
    "ISO with a space": (60, lambda t: t.isoformat(" ")),
    "ISO with a zone": (1, lambda t: t.isoformat() + "+01:00"),
    "dotted": (600, lambda t: t.strftime("%d.%m.%Y %H:%M:%S")),
    "day first": (3600, lambda t: t.strftime("%d/%m/%Y %H:%M")),
    "month first": (3600, lambda t: t.strftime("%m/%d/%Y %I:%M %p")),
    "clock": (1, lambda t: t.strftime("%H:%M:%S")),
    "clock with a fraction": (0.25, lambda t: t.strftime("%H:%M:%S.%f")[:-3]),
    "twelve hours": (10, lambda t: t.strftime("%I:%M:%S %p")),
    "hours and minutes": (60, lambda t: t.strftime("%H:%M")),
    "minutes and seconds": (0.1, lambda t: t.strftime("%M:%S.%f")[:-5]),
    "duration": (0.5, lambda t: f"{t.toordinal() - 738_000} days {t.time()}"),
    "seconds": (0.1, lambda t: f"{(t - datetime.datetime(2024, 1, 1)).total_seconds():.1f}"),
    "nanoseconds": (1, lambda t: f"{(t - datetime.datetime(1970, 1, 1)).total_seconds():.0f}000000000"),
}
TERSE_CLOCKS: dict[str, tuple[float, Callable[[datetime.datetime], str]]] = {
    "short year first": (600, lambda t: t.strftime("%y-%m-%d %H:%M:%S")),
    "short year first, with slashes": (3600, lambda t: t.strftime("%y/%m/%d %H:%M")),
    "short year last, day first": (3600, lambda t: t.strftime("%d-%b-%y %H:%M")),
    "digits, year first": (10, lambda t: t.strftime("%Y%m%d%H%M%S")),
    "digits, short year first": (60, lambda t: t.strftime("%y%m%d%H%M%S")),
    "digits to milliseconds, year first": (0.25, lambda t: t.strftime("%Y%m%d%H%M%S%f")[:-3]),
}


@dataclasses.dataclass
class Case:
    """A file, the arguments that read it, the (row, channel) values of each trial, and any grounds for a refusal."""

    content: bytes = b""
    suffix: str = ".csv"
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    trials: list[np.ndarray] = dataclasses.field(default_factory=list)
    excuses: list[str] = dataclasses.field(default_factory=list)
    must_warn: bool = False


class Writer:
    """Draws one file, step by step. Each row is a mapping from a column's name to its cell."""

    delimiters: Sequence[str] = ",,;\t| "
    clocks = CLOCKS

    def __init__(self, seed: int) -> None:
        self.rng = rng = random.Random(seed)
        self.case = Case()
        self.delimiter = rng.choice(self.delimiters)
        self.decimal = "," if self.chance(0.1 if self.delimiter == "," else 0.4) else "."
        self.channels = rng.sample(NAMES, rng.randint(1, 4))
        self.clock = rng.choice(list(self.clocks)) if self.chance(0.6) else None
        self.label = rng.choice(["{}", "run {}", "#{}", "A{}"]) if self.chance(0.4) else None
        self.has_header = self.chance(0.8)
        self.by_name = self.has_header and self.chance(0.7)
        self.columns = ["trial"] * bool(self.label) + ["time"] * bool(self.clock) + self.channels
        self.columns += ["spare"] * self.chance(0.3)
        if self.chance(0.3):
            rng.shuffle(self.columns)
        self.columns += ["note"] * self.chance(0.2)
        self.missing = [rng.choice(MISSING)]
        if self.chance(0.1):
            self.missing = [rng.choice(["-999", "ERR", "---"])]
            self.case.arguments["missing"] = self.missing[0]
        if self.missing == [""] and (self.delimiter == " " or not (self.clock or self.label)):
            self.missing = ["NA"]  # Otherwise nothing would show a sample whose cells are all empty.

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def write(self) -> Case:
        rows = [row for k in range(self.rng.randint(1, 3) if self.label else 1) for row in self.trial(k + 1)]
        self.note_ambiguities(rows)
        head, body = self.lines(rows)
        lines, above = head + body, head + body[:1] * body[0].startswith(("# ", "% ", "// "))
        if len(self.columns) == 1 and self.decimal == "," and any("," in line for line in above):
            self.case.arguments["decimal"] = ","  # Otherwise these are the very bytes of two columns with a header.
        newline = self.rng.choice(["\n", "\r\n", "\r"])
        text = "\n".join(lines).replace("\n", newline) + newline * self.rng.randint(0, 2)
        self.case.content = text.encode(self.rng.choice(ENCODINGS))
        if self.chance(0.05):
            self.case.content, self.case.suffix = gzip.compress(self.case.content), ".csv.gz"
        n = self.rng.randint(1, len(self.channels))
        asked = {name: name if self.by_name else k + 1 for k, name in enumerate(self.columns)}
        self.case.arguments |= {
            "states": [asked[name] for name in self.channels[:n]],
            "inputs": [asked[name] for name in self.channels[n:]],
            "trial": asked.get("trial"),
            "time": asked.get("time"),
        }
        return self.case

    def lines(self, rows: list[dict[str, str]]) -> tuple[list[str], list[str]]:
        return self.head(), self.body(rows)

    def trial(self, number: int) -> list[dict[str, str]]:
        rng, length = self.rng, self.rng.choice([3, 4, 6, 12, 30])
        form, scale = rng.choice(["{:.0f}", "{:.1f}", "{:.3f}", "{:.4e}", "{!r}"]), rng.choice([1, 10, 1000])
        period, spell = (CLOCKS | TERSE_CLOCKS)[self.clock or "ISO"]
        midnight = datetime.datetime(2024, rng.randint(1, 12), rng.randint(1, 28))
        start = midnight + datetime.timedelta(seconds=period * rng.choice([0, -2, -7, 500]))
        skipped = rng.randrange(2, length - 2) if self.clock and length > 10 and self.chance(0.3) else None
        rows, values = [], np.full((length, len(self.channels)), np.nan)
        for k in (k for k in range(length) if k != skipped):
            row = {name: form.format(rng.gauss(0, scale)) for name in (*self.channels, "spare")}
            absent = [name for name in self.channels if k != 1 and self.chance(0.08)]
            values[k] = [np.nan if name in absent else float(row[name]) for name in self.channels]
            values[k, values[k] == -999 * (self.missing == ["-999"] or np.nan)] = np.nan
            row = {name: cell.replace(".", self.decimal) for name, cell in row.items()}
            time = spell(start + datetime.timedelta(seconds=period * k))
            row["time"] = time if self.clock == "dotted" else time.replace(".", self.decimal)
            row |= {"trial": (self.label or "").format(number), "note": rng.choice(NOTES)}
            rows.append(row | dict.fromkeys(absent, self.missing[0]))
        self.case.trials.append(values)
        if self.clock and self.chance(0.05):
            rows.reverse()
        elif self.clock and self.chance(0.05):
            in_order, shuffled = rows, rng.sample(rows, len(rows))
            cyclic = not re.search("ISO|dotted|first|duration|^seconds|nano", self.clock)
            # 00:00, 23:58, 23:59 is a sound table too, with a long pause.
            if not (cyclic and any(shuffled == rows[k:] + rows[:k] for k in range(length))):
                rows = shuffled
            if skipped or cyclic:
                self.case.excuses.append("shuffled rows, with a gap or a clock that may have wrapped")
            strides = collections.Counter(np.diff([in_order.index(row) for row in rows]))
            if any(abs(stride) > 1 and count >= 0.6 * (len(rows) - 1) >= 2 for stride, count in strides.items()):
                self.case.excuses.append("shuffled into even runs, like a slower clock that was set back")
        return rows

    def note_ambiguities(self, rows: list[dict[str, str]]) -> None:
        numbers = [row[name] for row in rows for name in self.channels]
        with_comma = [cell for cell in numbers if "," in cell]
        if with_comma and self.delimiter != ";" and all(re.fullmatch(r"-?[1-9]\d?\d?,\d{3}", c) for c in with_comma):
            self.case.excuses.append("a decimal comma or thousands")
        if len(self.columns) == 1 and with_comma:
            self.case.excuses.append("one column with decimal commas, or two")
        lines = [self.line([row[name] for name in self.columns]) for row in rows]
        if not self.by_name and 2 * sum(bool(re.match(r"[^ ,]+ -?\d+,-?\d", line)) for line in lines) >= len(rows):
            self.case.excuses.append("run 1,5 may be divided at its space or at its comma")
        if self.clock in ("day first", "month first"):
            dates = {row["time"][:5] for row in rows}
            if len(dates) > 1 and all(int(part) <= 12 for date in dates for part in date.split("/")):
                self.case.excuses.append("the day or the month first")
        first = [rows[0][name] for name in self.columns if rows[0][name]]
        if not self.has_header and first in ([str(k + start) for k in range(len(first))] for start in (0, 1)):
            self.case.excuses.append("a header of numbers, or data")

    def line(self, cells: list[str], quote_all: bool = False) -> str:
        def quoted(cell: str) -> str:
            needs_quotes = self.delimiter in cell or "\n" in cell or (self.delimiter == " " and not cell)
            return f'"{cell}"' if quote_all or needs_quotes else cell

        return self.delimiter.join(map(quoted, cells))

    def comment(self) -> str:
        return self.rng.choice(["# ", "% ", "// "]) + self.rng.choice(COMMENTS).format(name=self.channels[0])

    def head(self) -> list[str]:
        rng = self.rng
        choices = [title.format(name=self.channels[0]) for title in TITLES] + [self.comment(), self.comment(), "", ""]
        choices += [self.line(cells) for cells in KEYED_TITLES]
        lines = rng.sample(choices, rng.choice([0, 0, 1, 2, 4]))
        if self.has_header:
            mark = rng.choice(["# ", "%", "#"]) if self.chance(0.15) and " " not in self.columns[0] else ""
            lines.append(mark + self.line(self.columns, not mark and self.chance(0.2)))
            if self.chance(0.3):
                units = {"trial": "-", "time": "s", "note": "-"}
                lines.append(mark + self.line([units.get(name, rng.choice(UNITS)) for name in self.columns]))
        return lines

    def body(self, rows: list[dict[str, str]]) -> list[str]:
        quote_all, ending = self.chance(0.1), self.delimiter * self.chance(0.1)
        if self.chance(0.05):
            self.spoil(rows)
        lines = []
        for row in rows:
            if self.chance(0.03):
                lines.append(self.rng.choice(["", self.comment()]))
            lines.append(self.line([row[name] for name in self.columns], quote_all) + ending)
        return lines

    def spoil(self, rows: list[dict[str, str]]) -> None:
        row = self.rng.choice(rows[1:])
        row[self.rng.choice(self.channels)] = self.rng.choice(["oops", "1.2.3", "#DIV/0!", "4 V", "inf"])
        self.case.excuses.append("a cell that is no number")


class TerseTimes(Writer):
    """Years of two digits, and times without any marks."""

    clocks = TERSE_CLOCKS


class Printed(Writer):
    """Fixed widths, as pandas and R print a table. Now and then a cell is blank, beside a mostly empty column."""

    delimiters = " "

    def lines(self, rows: list[dict[str, str]]) -> tuple[list[str], list[str]]:
        names = [name for name in self.columns if name != "note"]
        has_spaces = any(" " in rows[0][name] for name in names)
        if not self.by_name or has_spaces or (len(names) == 1 and self.decimal == ","):
            return super().lines(rows)
        table = [names, *([row[name] for name in names] for row in rows)]
        if self.chance(0.3):
            table = [[*cells, "" if k else "event"] for k, cells in enumerate(table)]
            row = self.rng.choice(table[1:])
            row[-1] = self.rng.choice(["7", "ok"])
            if self.chance(0.5) and self.label != "#{}":  # The label would begin a comment.
                row[names.index(self.rng.choice(self.channels))] = ""
                self.case.excuses.append("a blank cell at fixed widths")
        if self.chance(0.5):
            table = [[str(k - 1) if k else "", *cells] for k, cells in enumerate(table)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        head, *body = ("  ".join(map(str.rjust, cells, widths)) for cells in table)
        return [head], body


class LooseNames(Writer):
    """Names with spaces between cells that spaces divide, and a column for remarks that may make up the count."""

    delimiters = " "

    def lines(self, rows: list[dict[str, str]]) -> tuple[list[str], list[str]]:
        if not self.by_name:
            return super().lines(rows)
        names = [name for name in self.columns if name != "note"]
        remark, extra = self.rng.choice(["", "ok"]), self.rng.choice(["Step (s)", "Step [1]", "Step count"])
        if not remark:
            self.case.excuses.append("the last numbers may be the remarks")
        body = [self.line([f"{k}.5", *(row[name] for name in names)]) + f" {remark}" for k, row in enumerate(rows)]
        return ["  ".join([extra, *names, "Comment"])], body


class RowNames(Writer):
    """R's write.table, whose header has no name for the row labels. The last column may be empty."""

    def lines(self, rows: list[dict[str, str]]) -> tuple[list[str], list[str]]:
        if not self.by_name or self.decimal == self.delimiter:
            return super().lines(rows)
        names, empty = [name for name in self.columns if name != "note"], self.chance(0.4)
        cells = (self.line([row[name] for name in names]) + self.delimiter * empty for row in rows)
        body = [f'"{k}"{self.delimiter}{line}' for k, line in enumerate(cells, 1)]
        return [self.line(names + ["note"] * empty, quote_all=True)], body


class Appended(Writer):
    """A last row of totals without a label, or a second header with the rows after it in its order."""

    def lines(self, rows: list[dict[str, str]]) -> tuple[list[str], list[str]]:
        head, body = super().lines(rows)
        if self.columns[0] == "spare" and not (self.clock or self.label):
            body.append(self.line(["", *("7" for _ in self.columns[1:])]))
            self.case.trials[0] = np.vstack([self.case.trials[0], np.full(len(self.channels), 7)])
            self.case.must_warn = True
        elif self.has_header and len(self.columns) > 1 and self.label != "#{}":
            names = self.columns[1:] + self.columns[:1]
            body += ["# " + self.line(names), *(self.line([row[name] for name in names]) for row in rows[-2:])]
            self.case.excuses.append("a second header")
        return head, body


WRITERS = (*[Writer] * 10, TerseTimes, Printed, LooseNames, RowNames, Appended)


def outcome(case: Case, folder: Path, read: Callable[..., jm.Rollouts] = jm.read_rollouts) -> str:
    """One of: read, read with a warning, refused with cause, refused, misread."""
    path = folder / f"table{case.suffix}"
    path.write_bytes(case.content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jm.ResultWarning)
        try:
            rollouts = read(path, **case.arguments)
        except ValueError:
            return "refused with cause" if case.excuses else "refused"
        finally:
            path.unlink()  # Some file systems flush a file that is overwritten.
    n = len(case.arguments["states"])
    expected = np.full((len(case.trials), max(map(len, case.trials)), case.trials[0].shape[1]), np.nan)
    for slot, trial in zip(expected, case.trials, strict=True):
        slot[: len(trial)] = trial
        slot[len(trial) - 1, n:] = np.nan
    pairs = ((rollouts.states, expected[..., :n]), (rollouts.inputs, expected[:, :-1, n:]))
    exact = all(np.array_equal(found, wanted, equal_nan=True) for found, wanted in pairs)
    if not exact or (case.must_warn and not caught):
        return "misread"
    return "read with a warning" if caught else "read"


def outcomes(seeds: Iterable[int], writers: Sequence[type[Writer]] = WRITERS) -> dict[str, list[int]]:
    found = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            found[outcome(writers[seed % len(writers)](seed).write(), Path(folder))].append(seed)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?")
    parser.add_argument("stop", type=int, nargs="?")
    seeds = range(*[bound for bound in vars(parser.parse_args()).values() if bound is not None] or [100_000])
    jax.config.update("jax_enable_x64", True)
    gc.freeze()  # Spares each collection the objects of the libraries.
    found = outcomes(seeds)
    for name in ("read", "read with a warning", "refused with cause", "refused", "misread"):
        print(f"{name}: {len(found[name]):,}", *found[name][:50] if name in ("refused", "misread") else ())
    write("random_files", {"seeds": [seeds.start, seeds.stop]} | {name: {"files": len(found[name])} for name in found})
    return int(bool(found["refused"] or found["misread"]))


if __name__ == "__main__":
    sys.exit(main())
