"""What the commands that read log files share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click


def _together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


trial_and_time = _together(
    click.option(
        "--trial", metavar="COLUMN", help="Column that tells trials apart. Without it, each table is one trial."
    ),
    click.option("--time", metavar="COLUMN", help="Column that orders the rows and reveals skipped samples."),
)
file_options = _together(
    click.option("--time-first", is_flag=True, help="Arrays have the axes (time, rollout, channel)."),
    click.option("--axes", metavar="ORDER", help="Any other order of the arrays' axes, such as time,channel,rollout."),
    click.option("--header/--no-header", default=None, help="Whether a table has a header, if that is ambiguous."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if that is ambiguous."),
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251, if names come out wrong."),
    click.option("--date-format", metavar="FORMAT", help="The format of the time column, such as '%d/%m/%Y %H:%M'."),
    click.option("--sheet", multiple=True, metavar="NAME", help="A workbook's sheet to read; repeat it for several."),
    click.option(
        "--missing", multiple=True, metavar="CODE", help="A code for no reading, such as -999; repeat it for several."
    ),
)


def check_overwrites(targets: Sequence[Path], patterns: Sequence[str], *others: Path | None) -> None:
    """No target may be one of the files that are read, under whatever name or letter case."""
    sources: list[Any] = list(others)
    if patterns:
        from jaxmals.io.sources import expand  # It loads pandas, which a command that reads no log is spared.

        sources += expand(patterns)
    for path in (source for source in sources if isinstance(source, Path)):
        for target in targets:
            both_exist = path.exists() and target.exists()
            if path.resolve() == target.resolve() or (both_exist and path.samefile(target)):
                raise ValueError(f"{path}: would be overwritten by the results. Choose another --out")
