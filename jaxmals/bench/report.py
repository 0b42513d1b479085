"""The rows of a comparison, as text, as a notebook's table, as JSON and as a figure."""

import dataclasses
from typing import TYPE_CHECKING, Any

from jaxmals._core.html_tables import html_page, html_table
from jaxmals._core.text import counted, printable
from jaxmals.bench.case import platform_of
from jaxmals.bench.measurement import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADS = ("back end", "device", "dtype", "first s", "warm s", "host MB", "device MB", "error", "status")
# The widths are fixed, so that the command can print each row as soon as it is taken.
_LINE = "  {:<24} {:<6} {:<7} {:>8} {:>8} {:>8} {:>9} {:>6}  {}"


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `run` measured. It shows as a table, and `pandas.DataFrame(report.rows)` makes a data frame of it.

    Attributes:
        machine: the `processor`, its `cores`, the `system`, the name of each of the `devices`, and the `versions`.
        rows: one for each back end, case, device and precision.
    """

    machine: dict[str, Any]
    rows: list[Row]

    @property
    def ok(self) -> bool:
        """Whether answers were checked, none was wrong, and the library itself neither crashed nor hung."""
        return any(row.status == "ok" for row in self.rows) and not any(map(_fails, self.rows))

    @property
    def verdict(self) -> str:
        """One sentence on the whole run."""
        right = sum(row.status == "ok" for row in self.rows)
        if self.ok:
            others = len(self.rows) - right
            return f"Ok: {counted(right, 'row')} with right answers" + (f", and {others} with none." if others else ".")
        failed = [
            f"{row.backend} ({row.case}, {row.device}, {row.dtype}) {_outcome(row)}" for row in self.rows if _fails(row)
        ]
        return printable(f"NOT OK: {'; '.join(failed) or 'no back end gave an answer'}.")

    def summary(self) -> str:
        """The table that the command prints."""
        lines = machine_lines(self.machine)
        for row, previous in zip(self.rows, [None, *self.rows], strict=False):
            lines += row_lines(row, previous)
        return "\n".join([*lines, "", self.verdict])

    def to_dict(self) -> dict[str, Any]:
        """What the command writes as JSON: `ok`, `machine`, and the `rows` as dicts."""
        return {"ok": self.ok, "machine": self.machine, "rows": [row._asdict() for row in self.rows]}

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """The warm and the first times of each case, on the Matplotlib figure that is given or on a new one."""
        from jaxmals.bench.figure import draw

        return draw(self._by_case(), machine_lines(self.machine), figure)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        tables = [html_table([title, *_HEADS[1:]], map(_cells, rows)) for title, rows in self._by_case().items()]
        return html_page([self.verdict, *machine_lines(self.machine)], tables)

    def _by_case(self) -> dict[str, list[Row]]:
        groups: dict[str, list[Row]] = {}
        for row in self.rows:
            groups.setdefault(_title(row), []).append(row)
        return groups


def machine_lines(machine: dict[str, Any]) -> list[str]:
    accelerators = [
        f"{device} is {kind}" for device, kind in machine["devices"].items() if platform_of(device) != "cpu"
    ]
    host = f"{machine['processor']}, {counted(machine['cores'], 'core')}, {machine['system']}"
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    return [f"{host}; {', '.join(accelerators) or 'JAX finds no accelerator'}", versions]


def row_lines(row: Row, previous: Row | None) -> list[str]:
    """A row of the table, under a heading if it starts a new case."""
    same_case = previous is not None and _title(previous) == _title(row)
    heading = [] if same_case else ["", _title(row), _LINE.format(*_HEADS)]
    return [*heading, printable(_LINE.format(*_cells(row)))]


def _fails(row: Row) -> bool:
    return row.status == "wrong" or (row.role == "jaxmals" and row.status not in ("ok", "out of memory"))


def _title(row: Row) -> str:
    size = f"{counted(row.n_rollouts, 'rollout')} of {counted(row.horizon, 'step')}"
    return f"{row.case}: {size}" if row.n_seeds == 1 else f"{row.case}: {row.n_seeds:,} seeds, each with {size}"


def _outcome(row: Row) -> str:
    return f"{row.status}: {row.note}" if row.note else row.status


def _cells(row: Row) -> list[str]:
    figures = [
        (row.first_seconds, ".2f"),
        (row.warm_seconds, "#.3g"),
        (row.peak_megabytes, ",.0f"),
        (row.device_megabytes, ",.0f"),
        (row.error, ".2f"),
    ]
    shown = ["-" if value is None else format(value, style) for value, style in figures]
    return [row.backend, row.device, row.dtype, *shown, _outcome(row)]
