"""How the commands print, write and fail."""

import contextlib
import io
import json
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import jax
import numpy as np

from jaxmals._core import progress
from jaxmals._core.checks import ResultWarning, is_out_of_memory
from jaxmals._core.text import counted, printable
from jaxmals.io.atomic import check_target, replacing
from jaxmals.io.request import Receipt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_OK = 3
_MOST_RECEIPTS = 20
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object and nothing else on standard output."
)
FOLDER = click.Path(file_okay=False, path_type=Path)
out_option = click.option("--out", type=FOLDER, default="results", help="Folder for the figure and the JSON.")


class BadInput(click.ClickException):
    exit_code = 2


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Bad input becomes one message. Warnings of results are dropped, since the output states the same."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        try:
            yield
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            raise BadInput(printable(str(error))) from error
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            raise BadInput("out of memory. Use fewer or shorter trials, or fewer channels") from error


def say(text: str, *, aside: bool = False) -> None:
    """Print, spelling out what the terminal's encoding lacks. An aside goes to standard error."""
    encoding = (sys.stderr if aside else sys.stdout).encoding or "utf-8"
    with progress.out_of_the_way():
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=aside)


def what_was_read(receipts: Sequence[Receipt]) -> list[str]:
    lines = []
    for receipt in receipts[:_MOST_RECEIPTS]:
        parts = [
            "no header line" if receipt.header_line is None else f"header on line {receipt.header_line}",
            f"columns {', '.join(receipt.columns)}",
            f"{counted(receipt.rows, 'row')} in {counted(receipt.trials, 'trial')}",
            "period unknown" if receipt.period is None else f"period {receipt.period:.4g}",
        ]
        lines.append(printable(f"Read {receipt.source}: {'; '.join(parts)}"))
    if rest := receipts[_MOST_RECEIPTS:]:
        lines.append(f"Read {len(rest):,} more, with {counted(sum(receipt.rows for receipt in rest), 'row')}")
    return lines


def to_json(value: Any) -> str:
    """Strict JSON: numbers that are not finite become null."""

    def plain(leaf: Any) -> Any:
        if isinstance(leaf, str):
            return leaf
        array = np.asarray(leaf)
        return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()

    return json.dumps(jax.tree.map(plain, value), allow_nan=False)


def new_figure() -> "Figure":
    """A figure that needs no display."""
    progress.report("Drawing")
    from matplotlib.figure import Figure

    return Figure(dpi=130)


def as_png(figure: "Figure") -> bytes:
    """Drawn once. With a layout engine, `savefig` would draw the figure twice."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    picture = io.BytesIO()
    FigureCanvasAgg(figure).print_png(picture)
    return picture.getvalue()


def prepare_folder(folder: Path, names: Iterable[str]) -> None:
    """Fail before a long computation, rather than after it, if its results cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        check_target(folder / name)


def write_files(folder: Path, contents: Mapping[str, bytes | str]) -> None:
    """No earlier file is replaced until all the new ones are written, so a full disk leaves no mixture."""
    with contextlib.ExitStack() as drafts:
        for name, content in contents.items():
            file = drafts.enter_context(replacing(folder / name))
            file.write(content if isinstance(content, bytes) else f"{content}\n".encode())
            file.flush()
