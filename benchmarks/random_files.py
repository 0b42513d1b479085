"""Known tables, written as text in random ways and read back. `python -m benchmarks.random_files [COUNT]`

The reader must return exactly the table. It may instead raise ValueError for a file that is ambiguous or has a flaw.
"""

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
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import jaxmals as jm
from benchmarks.common import report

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


@dataclasses.dataclass
class Case:
    """A file, the arguments that read it, the (row, channel) values of each trial, and any grounds for a refusal."""

    content: bytes = b""
    suffix: str = ".csv"
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    trials: list[np.ndarray] = dataclasses.field(default_factory=list)
    excuses: list[str] = dataclasses.field(default_factory=list)


class Writer:
    """Draws one file, step by step. Each row is a mapping from a column's name to its cell."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = random.Random(seed)
        self.case = Case()
        self.delimiter = rng.choice([",", ",", ";", "\t", "|", " "])
        self.decimal = "," if self.chance(0.1 if self.delimiter == "," else 0.4) else "."
        self.channels = rng.sample(NAMES, rng.randint(1, 4))
        self.clock = rng.choice(list(CLOCKS)) if self.chance(0.6) else None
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
        head, body = self.head(), self.body(rows)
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

    def trial(self, number: int) -> list[dict[str, str]]:
        rng, length = self.rng, self.rng.choice([3, 4, 6, 12, 30])
        form, scale = rng.choice(["{:.0f}", "{:.1f}", "{:.3f}", "{:.4e}", "{!r}"]), rng.choice([1, 10, 1000])
        period, spell = CLOCKS[self.clock or "ISO"]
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
    n = len(case.arguments["states"])
    expected = np.full((len(case.trials), max(map(len, case.trials)), case.trials[0].shape[1]), np.nan)
    for slot, trial in zip(expected, case.trials, strict=True):
        slot[: len(trial)] = trial
        slot[len(trial) - 1, n:] = np.nan
    pairs = ((rollouts.states, expected[..., :n]), (rollouts.inputs, expected[:, :-1, n:]))
    if not all(np.array_equal(found, wanted, equal_nan=True) for found, wanted in pairs):
        return "misread"
    return "read with a warning" if caught else "read"


def outcomes(seeds: Iterable[int]) -> dict[str, list[int]]:
    found = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            found[outcome(Writer(seed).write(), Path(folder))].append(seed)
    return found


def study() -> dict[str, dict[str, float]]:
    gc.freeze()  # Spares each collection the objects of the libraries.
    found = outcomes(range(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000))
    for failure in ("refused", "misread"):
        print(f"Seeds {failure}:", found[failure][:50])
    return {name: {"files": len(seeds)} for name, seeds in found.items()}


if __name__ == "__main__":
    report("random_files", study)
