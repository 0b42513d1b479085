"""What a user reads: reprs, HTML, the opening of a summary, and the remedies for usual mistakes."""

import dataclasses
import re
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxmals as jm
from benchmarks.recursive import recursive_fit
from jaxmals._core.records import Record
from tests.support import experiment, heading, quietly

SYSTEM = jm.examples.two_state()
RIG = jm.ObservedSystem(SYSTEM.replace(additive_covariance=0.01), [[1, 0]], 0.01)
NAMES = ["<b>cost</b> in $ & $", "a\nb"]
SAVED = sorted((Path(__file__).parent / "io" / "fixtures").glob("v*.npz"))
ROWS, COLUMNS = 32, 100


@pytest.fixture(scope="module")
def rollouts():
    return experiment(jax.random.key(0), SYSTEM, 12, 200)[0].replace(state_names=NAMES)


@pytest.fixture(scope="module")
def estimate(rollouts):
    return jm.fit(rollouts)


def within(record):
    yield record
    for field in dataclasses.fields(record):
        if isinstance(inner := getattr(record, field.name), Record):
            yield from within(inner)


def cells(result):
    return [[cell.text for cell in row] for row in ElementTree.fromstring(result._repr_html_()).iter("tr")]


def test_every_record_fits_on_a_screen(estimate):
    large = jm.examples.network(32)
    named = jm.Rollouts(np.zeros((5, 200)), state_names=[f"channel {k}" for k in range(200)])
    records = [*map(jm.load, SAVED), estimate, large, named, jm.lqr(large, 1, 1), jm.online.estimator(8, 8).init()]
    for record in (inner for outer in records for inner in within(outer)):
        lines = repr(record).splitlines()
        assert lines[0].startswith(type(record).__name__ + "(")
        assert len(lines) <= ROWS
        assert max(map(len, lines)) <= COLUMNS
    assert repr(jm.System([[0.5]], [[2.0]])) == "System(A=[[0.5]], B=[[2]])"
    assert "additive_covariance=[[0.01, 0], [0, 0.01]]" in repr(RIG.system)
    assert "A=float64[32, 32]" in repr(large)


def test_batches_traces_and_placeholders_have_a_repr_and_no_table(estimate):
    def shown(record):
        assert repr(record).startswith(type(record).__name__)
        assert record._repr_html_() is None

    for record in (estimate, jm.lqr(SYSTEM, 1, 1), jm.lqg(RIG, 1, 1)):
        shown(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), record))
        shown(jax.eval_shape(lambda same: same, record))
        shown(jax.tree.map(lambda _: 0, record))
        jax.eval_shape(shown, record)


def test_an_estimates_table_has_the_summarys_rows_and_names_stay_text(estimate):
    rows = [re.split(r"  +", line.strip()) for line in estimate.summary().partition("\n\n")[2].splitlines() if line]
    assert cells(estimate) == rows
    assert rows[2][0] == "<b>cost</b> in $ & $ <- a\\nb"
    page = ElementTree.fromstring(estimate._repr_html_())
    assert not list(page.iter("b"))
    assert "mathjax_ignore" in page.get("class")


def test_controllers_show_their_matrices():
    regulator, compensator = jm.lqr(SYSTEM, 1, 1, target=[1, np.nan], integral=True), jm.lqg(RIG, 1, 1)
    table = cells(regulator)
    assert (table[0], table[4]) == (["K", "x1", "x2"], ["K_integral", "s1", "s2"])
    np.testing.assert_allclose(np.array(table[1][1:], float), regulator.K[0], 1e-4)
    table = cells(compensator)
    np.testing.assert_allclose(float(table[table.index(["L", "y1"]) + 2][1]), compensator.L[1, 0], 1e-4)
    assert cells(jm.Compensator(np.eye(40), np.ones((40, 1)), np.ones((1, 40))))[0][0] == "K (a corner of 1 × 40)"


def test_a_summary_opens_with_the_verdict_and_the_next_step(rollouts, estimate):
    spoiled = jm.fit(rollouts.replace(states=rollouts.states.at[3, 4, 0].set(-999)))
    few = jm.fit(rollouts.select(slice(8)))
    constant = quietly(jm.fit, rollouts.replace(inputs=0 * rollouts.inputs))
    for result, verdict, step, then in [
        (estimate, "ok", "No check found a fault. Next:", "Model: 2 states, 1 input"),
        (spoiled, "ok", "No check found a further fault.", "Model: "),
        (recursive_fit(jm.online.estimator(2, 1), rollouts), "ok", "Some checks could not be made", "Model: "),
        (few, "ok", "read the caution", "Caution: "),
        (constant, "NOT OK", "Do not rely on it", "Problem: "),
    ]:
        first, second, third = result.summary().splitlines()[:3]
        assert first.endswith(f": {verdict}")
        assert step in second
        assert third.startswith(then)


def test_only_a_full_summary_tells_of_the_search(estimate):
    saved = [record for record in map(jm.load, SAVED) if hasattr(record, "summary")]
    told = "Refinements:", "Condition numbers:", "Search:", "must earn"
    everything = " ".join(" ".join(result.summary(full=True).split()) for result in [estimate, *saved])
    assert all(words in everything for words in told)
    assert not any(words in heading(result) for words in told for result in [estimate, *saved])


def test_usual_mistakes_get_their_remedy(key, rollouts, estimate, tmp_path):
    design, regulator, array = jm.random_design(key, 12, 1), jm.lqr(SYSTEM, 1, 1), np.zeros((12, 1))
    mistakes = {
        r"got Estimate: pass its \.system": [
            lambda: jm.lqr(estimate, 1, 1),
            lambda: jm.lqg(estimate, 1, 1),
            lambda: jm.simulate(key, estimate, design, 1),
            lambda: jm.simulate_mals(key, estimate, design, 1),
            lambda: jm.exact_moments(estimate, design),
            lambda: jm.mean_square_radius(estimate),
            lambda: jm.predict(estimate, rollouts),
            lambda: jm.discretize(estimate, 0.1),
            lambda: jm.to_control(estimate),
            lambda: jm.online.start(estimate),
            lambda: jm.optimize_design(key, estimate, design, 10),
            lambda: jm.ObservedSystem(estimate, [[1, 0]], 0.1),
            lambda: jm.plots.residuals(estimate, rollouts),
        ],
        r"pass Rollouts\(states, inputs\)": [
            lambda: jm.fit(array),
            lambda: jm.fit((array, array)),
            lambda: jm.fit_outputs(array),
            lambda: jm.fit_network(array),
            lambda: jm.fit_model(lambda p: SYSTEM, 1.0, array),
            lambda: jm.sample_moments(array),
            lambda: jm.bootstrap_mals(key, array),
            lambda: jm.log_likelihood(SYSTEM, array),
            lambda: jm.plots.prediction(SYSTEM, array),
        ],
        "wrong order": [
            lambda: jm.simulate(key, design, SYSTEM, 1),
            lambda: jm.predict(rollouts, SYSTEM),
            lambda: jm.fit_model(lambda p: SYSTEM, rollouts, {"a": 1.0}),
            lambda: jm.stability_probability(key, regulator, estimate),
        ],
        "from_trials": [lambda: jm.fit([rollouts, rollouts])],
        "belong in an ObservedSystem": [lambda: jm.System(SYSTEM.A, SYSTEM.B, np.eye(2), np.zeros((2, 1)))],
        "go by name": [lambda: jm.plots.step_response(estimate, 50)],
        "pass an empty figure": [lambda: jm.plots.step_response(SYSTEM, figure=Figure().subplots())],
        "read_rollouts": [lambda: jm.fit("log.csv"), lambda: jm.fit(pd.DataFrame(array))],
        r"pass sample_moments\(": [lambda: jm.mals(rollouts), lambda: jm.mals(array)],
        "pass the estimate itself": [
            lambda: jm.robust_lqr(key, SYSTEM, 1, 1),
            lambda: jm.stability_probability(key, SYSTEM, regulator),
            lambda: jm.plots.estimates(SYSTEM),
        ],
        r"pass its \.K": [
            lambda: jm.simulate(key, SYSTEM, design, 1, gain=regulator),
            lambda: jm.mean_square_radius(SYSTEM, regulator),
            lambda: jm.lqr_cost(SYSTEM, regulator, 1, 1),
        ],
        "use lqg": [lambda: jm.lqr(RIG, 1, 1)],
        "use lqr": [lambda: jm.lqg(SYSTEM, 1, 1)],
        r"pass InputDesign\(inputs\)": [lambda: jm.simulate(key, SYSTEM, array, 1)],
        r"pass CovarianceNoise\(covariance, \(2, 2\)\)": [lambda: SYSTEM.replace(noise_A=np.eye(4))],
        "the truth comes second": [lambda: jm.relative_errors(SYSTEM, estimate)],
        "the path comes first": [lambda: jm.save(estimate, tmp_path / "model.npz")],
    }
    for remedy, calls in mistakes.items():
        for call in calls:
            with pytest.raises(ValueError, match=remedy):
                call()
