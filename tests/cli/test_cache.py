import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from click.testing import CliRunner

from jaxmals._core.compiling import jit_light, program_store
from jaxmals.cli import cache, main

TRACES = []


@jit_light("power")
def root(matrix, power):
    TRACES.append(power)
    return {"factor": jax.numpy.linalg.cholesky(matrix) ** power}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMALS_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiles(size=2, power=1, enabled=True):
    """Whether one run of a command has to compile. Its result is right either way."""
    TRACES.clear()
    with cache.keeping_programs(enabled):
        np.testing.assert_allclose(root(4 * np.eye(size), power)["factor"], 2**power * np.eye(size))
    return bool(TRACES)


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
    assert program_store.get() is None


@pytest.mark.slow
def test_two_runs_at_once_leave_a_program_that_a_new_process_can_run(folder):
    def start():
        program = "from tests.cli.test_cache import compiles; print(compiles())"
        return subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    together = [run.communicate() for run in [start(), start()]]
    assert min(together)[1] == b""
    assert max(together) == (b"True\n", b"")
    assert start().communicate() == (b"False\n", b"")
    assert len(list(folder.iterdir())) == 1


def test_a_read_only_cache_is_read_and_left_alone(folder, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(30, "Read-only file system")

    compiles()
    # Permissions would not stop the superuser.
    for name in ("open", "utime", "replace"):
        monkeypatch.setattr(os, name, refuse)
    assert [compiles(), compiles(power=2), compiles(power=2)] == [False, True, True]
    assert len(list(folder.iterdir())) == 1


def test_damage_and_a_full_disk_cost_only_time(folder, monkeypatch):
    compiles(), compiles(power=2)
    one, other = folder.iterdir()
    whole = one.read_bytes()
    for content in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:], other.read_bytes()):
        one.write_bytes(content)
        assert compiles() != compiles(power=2)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert [compiles(size=4), compiles(size=4)] == [True, True]
    assert set(folder.iterdir()) == {one, other}


def test_it_stays_within_its_size_and_removes_only_its_own(folder, monkeypatch):
    compiles()
    (folder / "notes.program").write_bytes(bytes(10**6))
    monkeypatch.setattr(cache, "MOST_BYTES", 1.5 * min(path.stat().st_size for path in folder.iterdir()))
    compiles(power=2)
    assert len(list(folder.iterdir())) == 2
    assert (folder / "notes.program").exists()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    compiles()
    assert not list(folder.iterdir())
