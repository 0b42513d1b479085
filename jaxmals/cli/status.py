"""One line on a terminal that says what a command is working on, and for how long it has been."""

import contextlib
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator

import click

from jaxmals._core.loops import progress

_PERIOD, _USUAL_COLUMNS = 0.5, 80
_ERASE = "\r\033[K"
_terminal = threading.RLock()
_shown = threading.Event()


class _Latest(logging.Handler):
    task = "Starting"

    def emit(self, record: logging.LogRecord) -> None:
        self.task = record.getMessage()


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """A thread of its own redraws the line, so that the seconds count on during a compilation."""
    if not sys.stderr.isatty():
        yield
        return
    latest, level, start, done = _Latest(), progress.level, time.monotonic(), threading.Event()

    def redraw() -> None:
        while not done.wait(_PERIOD):
            text = f"{time.monotonic() - start:3.0f} s  {latest.task}"
            with _terminal:
                click.echo(_ERASE + text[: _columns() - 1], err=True, nl=False)
                _shown.set()

    painter = threading.Thread(target=redraw, daemon=True)
    progress.addHandler(latest)
    progress.setLevel(logging.INFO)
    painter.start()
    try:
        yield
    finally:
        done.set()
        painter.join()
        progress.removeHandler(latest)
        progress.setLevel(level)
        _erase()


@contextlib.contextmanager
def out_of_the_way() -> Iterator[None]:
    """The terminal without the line, for other output."""
    with _terminal:
        _erase()
        yield


def _columns() -> int:
    """The width of standard error's terminal. Standard output may go elsewhere."""
    with contextlib.suppress(OSError, ValueError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_COLUMNS
    return _USUAL_COLUMNS


def _erase() -> None:
    if _shown.is_set():
        click.echo(_ERASE, err=True, nl=False)
        _shown.clear()
