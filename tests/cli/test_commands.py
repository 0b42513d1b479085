import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxmals as jm
from jaxmals.cli import main
from tests.support import assert_close, assert_within_errors, experiment, jitter, words

# They share a compiled program with the tests of `fit`.
pytestmark = pytest.mark.xdist_group("fit")
SAMPLE = Path(__file__).parents[2] / "data" / "two_state.csv"
COLUMNS = ["--states", "position,velocity", "--inputs", "force", "--trial", "trial", "--time", "time"]


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def test_fit_prints_writes_and_keeps_names_as_text(tmp_path):
    name, log = "$\\frac{a$ \x1b[2J", tmp_path / "log.csv"
    log.write_text(SAMPLE.read_text().replace("position", name))
    result = run("fit", log, "--states", f"{name},velocity", *COLUMNS[2:], "--holdout", 4, "--out", tmp_path / "out")
    assert "velocity <- force" in result.stdout
    assert "Held out: 25 trials" in result.stdout
    assert "log.csv: header on line 1; columns $" in result.stdout
    assert "velocity, force, trial, time; 1,300 rows in 100 trials; period 0.1\n" in result.stdout
    assert (tmp_path / "out" / "summary.txt").read_text() == result.stdout
    assert "$\\frac{a$ \\x1b[2J <- force" in result.stdout
    estimate = jm.load(tmp_path / "out" / "model.npz")
    assert estimate.state_names == (name, "velocity")
    assert estimate.A.dtype == np.float64
    assert_within_errors(estimate, jm.examples.two_state(), ("A", "B"))
    assert {path.name for path in (tmp_path / "out").glob("*.png")} == {
        "estimates.png",
        "residuals.png",
        "prediction.png",
    }


def test_outliers_are_named_by_their_trial_and_dropped(tmp_path):
    table = pd.read_csv(SAMPLE)
    table.loc[13 * 7 + 5, "velocity"] = -999
    table.to_csv(tmp_path / "log.csv", index=False)
    kept, dropped = (
        json.loads(run("fit", tmp_path / "log.csv", *COLUMNS, "--holdout", 3, "--json", *flag, code=code).stdout)
        for flag, code in ((["--keep-outliers"], 3), ([], 0))
    )
    assert kept["outliers"] == dropped["outliers"] == [{"rollout": 7, "step": 5, "channel": "velocity", "value": -999}]
    assert "velocity = -999 in rollout 7, step 5" in kept["problems"][0]
    assert "Outliers left out" in dropped["notes"][0]
    assert (dropped["n_dropped"], dropped["cautions"]) == (2, [])
    coded = json.loads(run("fit", tmp_path / "log.csv", *COLUMNS, "--holdout", 3, "--json", "--missing", -999).stdout)
    assert (coded["outliers"], coded["n_dropped"]) == ([], 2)
    assert (coded["read"][0]["header_line"], coded["read"][0]["rows"]) == (1, 1300)


def test_dropped_outliers_stay_out_of_the_plots(tmp_path, monkeypatch):
    table, drawn = pd.read_csv(SAMPLE), []
    table.loc[13 * 7 + 5, "velocity"] = -999
    table.to_csv(tmp_path / "log.csv", index=False)
    monkeypatch.setattr("jaxmals.cli.fitting._write", lambda *arguments: drawn.append(arguments[-1]))
    run("fit", tmp_path / "log.csv", *COLUMNS, "--drop-outliers", "--out", tmp_path / "out")
    assert np.argwhere(np.isnan(drawn[0].states)).tolist() == [[7, 5, 1]]


def test_json_is_the_python_result():
    printed = json.loads(run("fit", SAMPLE, *COLUMNS, "--json").stdout)
    estimate = jm.fit(jm.read_rollouts(SAMPLE, states="position,velocity", inputs="force", trial="trial", time="time"))
    assert printed["ok"] is True
    for name in ("A", "B", "reduced_A", "reduced_B"):
        assert_close(printed[name], getattr(estimate, name))
        assert_close(printed["stderr"][name], getattr(estimate.stderr, name))


def test_mals_with_directions_from_each_kind_of_file(tmp_path):
    directions, options = jm.Directions.entrywise(2, 1), [SAMPLE, *COLUMNS, "--method", "mals", "--additive", "--json"]
    expected = json.loads(run("fit", *options, "--independent").stdout)
    assert (len(expected["variances_A"]), len(expected["offset"])) == (4, 2)
    np.savez(tmp_path / "plain.npz", A=directions.A, B=directions.B)
    jm.save(tmp_path / "saved.npz", directions)
    (tmp_path / "text.json").write_text(json.dumps({"A": directions.A.tolist(), "B": directions.B.tolist()}))
    for path in list(tmp_path.iterdir()):
        assert json.loads(run("fit", *options, "--directions", path).stdout) == expected
    np.savez(tmp_path / "wrong.npz", A=np.ones((1, 3, 3)))
    assert "wrong.npz: has A (1, 3, 3)" in run("fit", *options, "--directions", tmp_path / "wrong.npz", code=2).stderr


def test_joint_noise_from_a_file_to_a_gain(key, tmp_path):
    rollouts, _ = experiment(key, jitter(), 20, 200)
    np.savez(tmp_path / "log.npz", x=rollouts.states, u=rollouts.inputs)
    np.savez(tmp_path / "directions.npz", AB=jitter().directions.AB)
    fit = ["fit", tmp_path / "log.npz", "--states", "x", "--inputs", "u", "--json"]
    refused = json.loads(run(*fit, "--no-correlated", "--out", tmp_path, code=3).stdout)
    design = json.loads(run("control", tmp_path / "model.npz", "--json", "--out", tmp_path, code=3).stdout)
    assert refused["problems"][0] in design["problems"]
    assert "K" not in design
    assert not list(tmp_path.glob("controller*"))
    data = [tmp_path / "log.npz", "--states", "x", "--inputs", "u", "--out", tmp_path]
    assert "--correlated" in run("predict", tmp_path / "model.npz", *data, code=3).stderr
    assert "--correlated" in refused["problems"][0]
    assert refused["reduced_AB"] is None
    assert "--correlated does not go with" in run(*fit, "--correlated", "--independent", code=2).stderr
    assert "belongs to --outputs" in run(*fit, "--multiplicative-sensors", code=2).stderr

    along = json.loads(run(*fit, "--directions", tmp_path / "directions.npz").stdout)
    assert abs(along["variances_AB"][0] - 0.35**2) < 5 * along["stderr"]["variances_AB"][0]
    full = json.loads(run(*fit, "--out", tmp_path).stdout)
    assert full["mended"] == ["correlated"]
    assert_close(full["reduced_AB"], jitter().reduced_AB, 0.2)
    assert_close(json.loads(run("control", tmp_path / "model.npz", "--json").stdout)["K"], [[-0.126, 0.578]], 0.15)


def test_a_fit_that_is_not_ok_is_printed_with_its_own_code(tmp_path, rng):
    np.savetxt(tmp_path / "log.txt", np.c_[rng.normal(size=(200, 2)), np.ones(200)], header="a b idle")
    printed = json.loads(
        run(
            "fit", tmp_path / "log.txt", "--states", "a,b", "--inputs", "idle", "--json", "--out", tmp_path, code=3
        ).stdout
    )
    assert printed["ok"] is False
    assert "Constant channel: idle" in printed["problems"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([SAMPLE, "--states", "speed"], "The columns found are 'trial'"),
        (["absent.csv", *COLUMNS], "absent.csv: no such file"),
        ([SAMPLE, *COLUMNS, "--holdout", 500], "needs at least 500 trials"),
        ([SAMPLE, "--states", ",".join(map(str, range(1, 40)))], "above the limit of 32"),
        ([SAMPLE, "--states", "position", "--inputs", "force", "--method", "mals"], "Use --method fit"),
        ([SAMPLE, *COLUMNS, "--directions", "out/model.npz", "--out", "out"], "would be overwritten"),
    ],
)
def test_bad_input_gets_one_message(arguments, message):
    result = run("fit", *arguments, "--json", code=2)
    assert result.stdout == ""
    assert len(result.stderr.splitlines()) == 1
    assert message in result.stderr


def test_an_input_is_never_overwritten(tmp_path):
    (tmp_path / "summary.txt").write_text(SAMPLE.read_text())
    (tmp_path / "link.csv").symlink_to(tmp_path / "summary.txt")
    for pattern in ("*.txt", "link.csv"):
        assert "would be overwritten" in run("fit", tmp_path / pattern, *COLUMNS, "--out", tmp_path, code=2).stderr
    assert (tmp_path / "summary.txt").read_text() == SAMPLE.read_text()


def test_a_failed_write_prints_no_result_and_keeps_the_old_files(tmp_path, monkeypatch):
    (tmp_path / "model.npz").write_text("old")
    (tmp_path / "summary.txt").mkdir()
    assert "is not a regular file" in run("fit", SAMPLE, *COLUMNS, "--out", tmp_path, code=2).stderr

    def full_disk(_):
        raise OSError("No space left on device")

    (tmp_path / "summary.txt").rmdir()
    monkeypatch.setattr("os.fsync", full_disk)
    monkeypatch.setattr("jaxmals.cli.output.as_png", lambda figure: b"")
    result = run("fit", SAMPLE, *COLUMNS, "--holdout", 4, "--json", "--out", tmp_path, code=2)
    assert (result.stdout, "No space left" in result.stderr) == ("", True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_measured_temperatures_with_their_gaps(measured_data):
    files = sorted((measured_data / "tclab").glob("*.csv"))
    summary = words(run("fit", *files, "--time", "Time", "--states", "T1,T2", "--inputs", "Q1", code=3).stdout)
    assert "12 rollouts, 10,790 transitions, 10 more dropped" in summary
    assert summary.count("in time,") == 3


@pytest.mark.slow
def test_two_state_demo(tmp_path):
    result = run("demo", "two-state", "--rollouts", 3000, "--repeats", 5, "--seed", 3, "--out", tmp_path, "--json")
    printed = json.loads(result.stdout)
    assert printed == json.loads((tmp_path / "two-state.json").read_text())
    assert len(printed["rollouts"]) == len(printed["median_errors"]["B"]) == 100
    assert printed["median_errors"]["B"][-1] < printed["median_errors"]["B"][0] / 5
    assert (tmp_path / "two-state.png").read_bytes().startswith(b"\x89PNG")


def test_network_demo(tmp_path):
    table = run("demo", "network", "--nodes", 4, "--horizon", 20_000, "--out", tmp_path).stdout.splitlines()
    assert table[2].split() == ["Table", "1", "0.0358", "0.1320", "0.0517", "0.1410"]
    assert 0 < float(table[3].split()[1]) < 0.3
    assert (tmp_path / "network.png").exists()
