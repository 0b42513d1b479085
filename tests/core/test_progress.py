import logging
import os
import time

import pytest

from jaxmals._core import progress


def test_a_terminal_shows_progress_while_nothing_is_reported(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    shown = ""
    with progress.showing("Starting", patience=0):
        progress.report("Free run, step %d", 3)
        for _ in range(600):
            if (shown := shown + capsys.readouterr().err).count("s  Free run, step 3") > 1:
                break
            time.sleep(0.1)
    assert shown.count("s  Free run, step 3") > 1
    assert capsys.readouterr().err.endswith("\r\033[K")


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_the_status_line_has_the_width_of_standard_error(monkeypatch):
    import termios

    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 20))
    with open(terminal, "w") as stream, open(screen, "rb", buffering=0) as shown:
        monkeypatch.setattr("sys.stderr", stream)
        with progress.showing("Starting", patience=0):
            progress.report("A message that is far too long for this terminal")
            line = shown.read(1000).split(b"\r\033[K")[1]
    assert len(line) == 19


def test_quick_calls_and_those_told_to_be_quiet_show_nothing(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with progress.showing("Fitting", patience=3600):
        time.sleep(0.7)
    monkeypatch.setenv("JAXMALS_PROGRESS", "off")
    with progress.showing("Fitting", patience=0):
        time.sleep(0.7)
    assert capsys.readouterr().err == ""


def test_the_logger_is_told_too(caplog):
    with caplog.at_level(logging.INFO, "jaxmals.progress"):
        progress.report("Pass %d", 2)
    assert caplog.messages == ["Pass 2"]


@pytest.mark.docs
def test_a_notebook_shows_a_fit_at_work_and_then_erases_the_line():
    import nbclient
    import nbformat

    # The fit is held at each of its reports until that is drawn, so its speed does not matter.
    cell = """
import logging, queue
import jax, jaxmals as jm
from jaxmals._core import progress

lines, draw = queue.Queue(), progress._Notebook.draw
progress._Notebook.draw = lambda screen, text: (draw(screen, text), lines.put(text))
progress.PATIENCE = 0

def wait_until_drawn(record):
    while not lines.get(timeout=60).endswith(record.getMessage()):
        pass

logger = logging.getLogger("jaxmals.progress")
logger.setLevel(logging.INFO)
logger.addFilter(wait_until_drawn)

rig = jm.ObservedSystem(jm.System([[0.9]], [[1.0]]), [[1.0]], 0.1)
rollouts = jm.simulate(jax.random.key(0), rig, jm.random_design(jax.random.key(1), 50, 1), 5)
jm.fit_outputs(rollouts, multiplicative=False)
"""
    drawn = []

    class Watching(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            if message["msg_type"].endswith("display_data"):
                drawn.append(message["content"]["data"]["text/plain"])
            return super().process_message(message, *rest)

    notebook = Watching(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)])).execute()
    tasks = [text.split(" s  ")[1] for text in drawn[:-1]]
    assert tasks.index("Preparing the data") < tasks.index("Standard errors")
    line, result = notebook.cells[0].outputs
    assert line.data["text/plain"] == ""
    assert "static gains</th>" in result.data["text/html"]
