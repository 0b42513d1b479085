import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from click.testing import CliRunner

from jaxmals.cli import cache, main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMALS_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "LEAST_SECONDS", 0)
    return tmp_path / "cache"


def programs(folder):
    return sorted(folder.glob("*-cache"))


def compiles(size=2, power=1, enabled=True):
    """Whether one run of a command has to compile. Its result is right either way."""
    events = []

    def listen(event, **details):
        events.append(event)

    # The oldest JAX cannot remove a listener.
    jax.monitoring.register_event_listener(listen)
    with cache.keeping_programs(enabled):
        found = jax.jit(lambda matrix: jax.numpy.linalg.cholesky(matrix) ** power)(4 * np.eye(size))
    np.testing.assert_allclose(found, 2**power * np.eye(size))
    return not any(event.endswith("cache_hits") for event in events)


def test_a_program_is_compiled_once_for_each_signature(folder):
    compiles(enabled=False)
    assert not folder.exists()
    assert [compiles(), compiles(), compiles(size=3), compiles(power=2), compiles(power=2)] == [1, 0, 1, 1, 0]


@pytest.mark.parametrize("command", ["fit junk --states a", "predict junk junk", "control junk"])
@pytest.mark.parametrize(("before", "after"), [("", ""), ("--no-cache", ""), ("", "--no-cache")])
def test_no_cache_may_stand_on_either_side_of_the_command(folder, monkeypatch, command, before, after):
    monkeypatch.chdir(folder.parent)
    (folder.parent / "junk").touch()
    result = CliRunner().invoke(main, f"{before} {command} {after}", env={"JAXMALS_CACHE": None})
    assert "No such option" not in result.output
    assert folder.exists() == (before == after)
    assert jax.config.values["jax_compilation_cache_dir"] is None


@pytest.mark.slow
def test_two_runs_at_once_leave_a_program_that_a_new_process_can_run(folder):
    def start():
        program = (
            "from jaxmals.__main__ import _hide_compiler_warnings; _hide_compiler_warnings();"
            "from tests.cli.test_cache import cache, compiles; cache.LEAST_SECONDS = 0; print(compiles())"
        )
        return subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def printed(run):
        out, errors = run.communicate()
        # On some processors JAX 0.8 takes two of its own tuning hints for features that they lack, and logs that.
        return out, re.sub(rb".*Target machine feature \+prefer-no-(gather|scatter) .*\n", b"", errors)

    together = [printed(run) for run in [start(), start()]]
    assert min(together)[1] == b""
    assert max(together) == (b"True\n", b"")
    assert printed(start()) == (b"False\n", b"")
    assert len(programs(folder)) == 1


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), OSError(30, "Read-only file system")])
def test_a_cache_that_cannot_be_written_costs_only_time(folder, monkeypatch, error):
    def refuse(*arguments, **options):
        raise error

    compiles()
    # Permissions would not stop the superuser.
    monkeypatch.setattr("pathlib.Path.write_bytes", refuse)
    assert [compiles(power=2), compiles(power=2)] == [True, True]
    assert len(programs(folder)) == 1


def test_damage_costs_one_compilation(folder):
    compiles()
    (path,) = programs(folder)
    whole = path.read_bytes()
    for content in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        path.write_bytes(content)
        assert [compiles(), compiles()] == [True, False]


def test_it_stays_within_its_size_and_removes_only_its_own(folder, monkeypatch):
    compiles()
    (first,) = programs(folder)
    (folder / "notes.program").write_bytes(bytes(10**6))
    monkeypatch.setattr(cache, "MOST_BYTES", int(1.5 * first.stat().st_size))
    compiles(power=2)
    assert len(programs(folder)) == 1
    assert not first.exists()
    assert (folder / "notes.program").exists()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    compiles()
    assert not list(folder.iterdir())
