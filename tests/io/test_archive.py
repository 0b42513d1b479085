import io
import json
import operator
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmals as jm
from jaxmals._core.precision import enable_x64
from tests.support import assert_close

FIXTURES = Path(__file__).with_name("fixtures")
# Written by each format version, with what each held. Never write them again: they stand for users' files.
EXPECTED = {
    name: values
    for path in sorted(FIXTURES.glob("v*-expected.json"))
    for name, values in json.loads(path.read_text(encoding="utf-8")).items()
}


def assert_identical(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert (a.dtype, a.shape, np.asarray(a).tobytes()) == (b.dtype, b.shape, np.asarray(b).tobytes())


def rewritten(path, changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, changes.get(name, lambda same: same)(content))
    return path


@pytest.fixture
def saved(tmp_path):
    jm.save(tmp_path / "model", jm.examples.two_state())
    return tmp_path / "model"


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_every_version_load_whole_and_round_trip(name, tmp_path):
    record = jm.load(FIXTURES / name)
    for attribute, value in EXPECTED[name].items():
        found = operator.attrgetter(attribute)(record)
        if attribute.endswith("names"):
            assert list(found) == value
        else:
            np.testing.assert_allclose(found, np.array(value, float), rtol=1e-9)
    if hasattr(record, "summary"):
        assert "ok" in record.summary()
    jm.save(tmp_path / name, record)
    assert_identical(jm.load(tmp_path / name), record)


def test_saved_parameters_keep_their_containers():
    estimate = jm.load(FIXTURES / "v5-model.npz")
    assert estimate.parameters["mean"] == [estimate.system.A[0, 0], estimate.system.B[0, 0]]
    assert estimate.parameters["noise"].pole == estimate.system.noise_A.variances[0]
    assert jax.tree.structure(estimate.stderr) == jax.tree.structure(estimate.parameters)


def test_round_trip_is_exact(saved):
    assert_identical(jm.load(saved), jm.examples.two_state())
    assert_close(np.load(saved)["A"], jm.examples.two_state().A)


def test_float64_files_lose_nothing_in_float32_mode(saved, key):
    with enable_x64(False):
        system, estimate = jm.load(saved), jm.load(FIXTURES / "v1-fit.npz")
        assert jm.simulate(key, system, jm.load(FIXTURES / "v1-design.npz"), 2).states.dtype == np.float32
        assert jm.mean_square_radius(estimate.system) < 1
        assert "interval" in estimate.summary()
    assert_identical(system, jm.examples.two_state())


def test_an_interrupted_write_leaves_the_old_file(saved, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jm.save(saved, jm.examples.suspension())
    assert_identical(jm.load(saved), jm.examples.two_state())
    assert list(saved.parent.iterdir()) == [saved]


def test_a_newer_version_is_refused(saved):
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        jm.load(rewritten(saved, {"header.json": lambda text: text.replace(b'"version": 8', b'"version": 99')}))


def test_damage_is_noticed_or_harmless(saved):
    whole, refused = saved.read_bytes(), 0
    flipped = (whole[:k] + bytes([whole[k] ^ 4]) + whole[k + 1 :] for k in range(0, len(whole), 7))
    for content in (*flipped, whole[:-30], b""):
        saved.write_bytes(content)
        try:
            assert_identical(jm.load(saved), jm.examples.two_state())
        except ValueError as error:
            refused += "is damaged" in str(error)
    assert refused > len(whole) / 14


def test_nothing_is_unpickled(saved, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    pickled = io.BytesIO()
    np.save(pickled, np.array([Trap()]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        jm.load(rewritten(saved, {"A.npy": lambda _: pickled.getvalue()}))
    assert not (tmp_path / "sprung").exists()


def test_only_records_are_saved(tmp_path):
    with pytest.raises(ValueError, match="got dict"):
        jm.save(tmp_path / "x", {})
    with pytest.raises(FileNotFoundError, match="create it first"):
        jm.save(tmp_path / "absent" / "x", jm.examples.two_state())


def test_names_that_are_numpy_strings_are_saved_as_text(tmp_path):
    moments = jm.load(FIXTURES / "v1-moments.npz").replace(state_names=tuple(np.array(["a", "b"])))
    jm.save(tmp_path / "moments", moments)
    assert jm.load(tmp_path / "moments").state_names == ("a", "b")


def test_the_longest_legal_name_is_saved_and_its_folder_synced(tmp_path, monkeypatch):
    synced, path = [], tmp_path / f"{'模' * 83}.npz"
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, path.exists())))
    jm.save(path, jm.InputDesign(np.ones((2, 1))))
    assert jm.load(path).horizon == 2
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]
