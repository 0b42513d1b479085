import json
import threading

import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import jaxmals as jm
from jaxmals.bench import comparison
from jaxmals.bench.backends import Library
from jaxmals.cli import main

WITH_GPUS = {"devices": {"gpu:0": "A", "gpu:1": "B", "cpu:0": "C"}}


def scaled_truth(factor):
    return lambda case: lambda seed: {name: factor * getattr(case.system, name) for name in case.tolerances}


def backend(name, prepare, kind=jm.bench.Backend):
    return kind(name, prepare, cases="two-state", dtypes="float32")


RIGHT = backend("right", scaled_truth(1))
WRONG = backend("wrong $\\x <b>\x1b[2J", scaled_truth(2))
BROKEN = backend("broken", lambda case: 1 / 0)


def tasks(monkeypatch, **options):
    monkeypatch.setattr(comparison, "_machine", lambda: WITH_GPUS)
    planned = comparison.Comparison.of(**{"quick": False, "cases": None, "devices": None} | options)
    return [(case.name, backend.name, case.device, case.dtype) for backend, case in planned.tasks]


def test_each_device_gets_both_precisions_and_its_own_peers(monkeypatch):
    planned = tasks(monkeypatch)
    assert len(set(planned)) == len(planned)
    for device in WITH_GPUS["devices"]:
        for dtype in ("float32", "float64"):
            here = {(case, name) for case, name, *where in planned if where == [device, dtype]}
            assert {case for case, name in here if name == "jaxmals"} == {"gradient", "fit", "study"}
            peers = {"CuPy", "Numba CUDA"} if "gpu" in device else {"NumPy", "Numba" if dtype == "float64" else "NumPy"}
            everywhere = {"jaxmals, lanes", "jaxmals, vmap", "our normals alone", "jax.random.normal alone"}
            assert {name for case, name in here if case == "two-state"} == peers | everywhere
            assert {name for case, name in here if case == "network"} == peers - {"Numba CUDA"} | everywhere


def test_choices(monkeypatch):
    assert {task[0] for task in tasks(monkeypatch, quick=True)} == {"two-state", "network"}
    assert {task[2] for task in tasks(monkeypatch, devices="gpu")} == {"gpu:0", "gpu:1"}
    assert {task[::2] for task in tasks(monkeypatch, cases="fit", devices=["gpu:1"])} == {("fit", "gpu:1")}
    for options, message in [
        ({"cases": "networks"}, "cases must be some of two-state, network"),
        ({"devices": "tpu"}, "devices must be some of gpu, cpu, gpu:0"),
        ({"extra": [print]}, r"pass Backend\(name, prepare\)"),
        ({"devices": 0}, "devices must be some of"),
        ({"extra": RIGHT, "cases": "fit"}, "'right' would get no row"),
        ({"extra": [RIGHT, RIGHT]}, "a name of its own"),
        ({"extra": backend("locked", threading.Lock().acquire)}, "cannot be sent to another process"),
        ({"built_in": False}, "nothing to run"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.bench.run(**options)
    with pytest.raises(ValueError, match="dtypes must be some of"):
        jm.bench.Backend("mine", print, dtypes=["float16"])


def test_a_wrong_answer_fails_the_run_and_names_stay_text():
    with pytest.warns(jm.ResultWarning, match="NOT OK: wrong"):
        report = jm.bench.run(extra=[BROKEN, WRONG, RIGHT], built_in=False)
    assert [row.status for row in report.rows] == ["crashed", "wrong", "ok"]
    assert not report.ok
    assert "\x1b" not in report.summary()
    assert "&lt;b&gt;" in report._repr_html_()
    json.dumps(report.to_dict(), allow_nan=False)
    figure = report.plot(figure=Figure())
    figure.draw_without_rendering()
    assert report.machine["processor"] in figure.get_suptitle()
    assert {"crashed", "wrong"} < {text.get_text() for text in figure.axes[0].texts}
    # The figure needs no time to show what went wrong.
    jm.bench.Report(report.machine, report.rows[:1]).plot(figure=Figure()).draw_without_rendering()


@pytest.mark.parametrize(
    ("first", "code"),
    [(BROKEN, 0), (WRONG, 3), (backend("jaxmals", BROKEN.prepare, Library), 3)],
    ids=["a peer crashes", "a peer is wrong", "the library crashes"],
)
def test_the_command(monkeypatch, tmp_path, first, code):
    monkeypatch.setattr(comparison, "BUILT_IN", [first, RIGHT])
    result = CliRunner().invoke(main, ["bench", "--quick", "--json", "--out", str(tmp_path)], catch_exceptions=False)
    assert result.exit_code == code
    printed = json.loads(result.stdout)
    assert printed == json.loads((tmp_path / "bench.json").read_text())
    assert printed["ok"] == (code == 0)
    assert printed["machine"]["versions"]["jaxmals"] == jm.__version__
    assert [printed["rows"][1][field] for field in ("backend", "status", "n_rollouts")] == ["right", "ok", 200_000]
    assert "two-state: 200,000 rollouts of 12 steps" in result.stderr
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")
