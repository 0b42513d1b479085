import json

import numpy as np
import pytest

import jaxmals as jm
from benchmarks.robust_control import heated_rooms
from tests.cli.test_commands import run
from tests.io.test_archive import FIXTURES
from tests.support import assert_close, words

pytestmark = pytest.mark.xdist_group("robust")


def test_a_plain_and_a_robust_gain(key, tmp_path):
    estimate, model = heated_rooms().estimate(key, 10).replace(state_names=("a", "b", "c")), tmp_path / "model.npz"
    jm.save(model, estimate)
    plain = json.loads(run("control", model, "-Q", 1e-3, "--target", "1,2,3", "--input-target", 0, "--json").stdout)
    expected = jm.lqr(estimate.system, 1e-3, 1, target=[1, 2, 3])
    for name in ("K", "feedforward", "cost"):
        assert_close(plain[name], getattr(expected, name))
    assert plain["stability_probability"] < 0.95
    assert "use --robust" in plain["cautions"][0]
    printed = run("control", model, "-Q", 1e-3, "--robust", "--out", tmp_path).stdout
    assert "Robust LQR: ok" in printed
    assert f"{jm.load(tmp_path / 'controller.npz').K[2, 1]:.10g}" in printed


def test_integral_action_for_a_model_of_your_own(tmp_path):
    model, wishes = FIXTURES / "v5-model.npz", ["--target", "level=2", "--integral"]
    found = json.loads(run("control", model, *wishes, "--json").stdout)
    assert_close(found["K_integral"], jm.lqr(jm.load(model).system, 1, 1, target=2, integral=True).K_integral)
    assert_close(found["mean"], [2])
    assert found["stability_probability"] > 0.95
    assert "s <- s + x - target" in run("control", model, *wishes).stdout
    assert "not both" in words(run("control", model, *wishes, "--robust", code=2).stderr)


@pytest.mark.slow
def test_a_model_of_unknown_uncertainty_and_one_that_cannot_be_held(tmp_path):
    assert "fit again" in words(run("control", FIXTURES / "v1-fit.npz").stdout)
    jm.save(tmp_path / "plant", jm.System(np.diag([2, 0.5]), [[0], [1]]))
    assert (
        "No gain stabilises" in json.loads(run("control", tmp_path / "plant", "--json", code=3).stdout)["problems"][0]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--target", "x3=1"], "NAME=NUMBER for some"),
        (["-Q", "1,2,3"], "a number for each of x1, x2"),
        (["-R", "nan"], "expected a finite number"),
        (["-R", "-1"], "must not be negative"),
        (["--target", "x1=1", "-Q", "1"], "x2 has a weight but no target"),
    ],
)
def test_bad_options(tmp_path, options, message):
    jm.save(tmp_path / "plant", jm.examples.two_state())
    assert message in words(run("control", tmp_path / "plant", *options, code=2).stderr)


@pytest.mark.study
def test_from_measured_temperatures_to_a_compensator_that_holds_one(key, measured_data, tmp_path):
    files = sorted((measured_data / "tclab").glob("*.csv"))
    columns = ["--time", "Time", "--outputs", "T1,T2", "--inputs", "Q1", "--order"]
    run("fit", *(file for k, file in enumerate(files) if k % 4 != 3), *columns, 4, "--out", tmp_path / "design")
    # These three share one mean input. A fourth state would follow their drift, and leave the static gains unbounded.
    run("fit", *files[3::4], *columns, 3, "--out", tmp_path / "other")
    print(run("control", tmp_path / "design" / "model.npz", "--target", "T1=45", "-R", 0.01, "--out", tmp_path).stdout)
    other, compensator = jm.load(tmp_path / "other" / "model.npz").system, jm.load(tmp_path / "controller.npz")
    design = jm.InputDesign(np.zeros((3000, 1)))
    rollouts = jm.simulate(key, other, design, 20, gain=compensator, initial_state=other.initial_mean)
    temperature, heater = rollouts.states[:, 1000:, 0], rollouts.inputs[:, 1000:]
    print(f"T1 {temperature.mean():.2f} ± {temperature.std():.2f}, Q1 {heater.mean():.1f} ± {heater.std():.1f}")
    assert abs(temperature.mean() - 45) < 1
    assert temperature.std() < 1
    assert 0 < heater.mean() < 100
