import json

import numpy as np
import pytest

import jaxmals as jm
from benchmarks.networks import white_rollouts
from tests.cli.test_commands import COLUMNS, SAMPLE, run


@pytest.mark.slow
@pytest.mark.xdist_group("network")
def test_a_network_from_a_file(key, tmp_path):
    system, path, known = jm.examples.network(), tmp_path / "net.npz", tmp_path / "known.npz"
    rollouts, edges = white_rollouts(key, system, 20_000), np.argwhere(np.triu(system.A, 1))
    np.savez(path, states=rollouts.states, inputs=rollouts.inputs)
    np.savez(known, B=system.B)
    options = ["--network", "--edges", len(edges), "--known", known]
    found = json.loads(run("fit", path, *options, "--json", "--out", tmp_path).stdout)
    assert [(edge["to"], edge["from"]) for edge in found["edges"]] == [
        (f"states{i}", f"states{j}") for i, j in edges + 1
    ]
    assert found["B"] == np.eye(8).tolist()
    assert (tmp_path / "network.png").exists()
    assert "belong to --network" in run("fit", path, "--directed", code=2).stderr
    np.savez(known, A=system.A)
    assert "--network finds A" in run("fit", path, *options, code=2).stderr


@pytest.mark.slow
@pytest.mark.xdist_group("known")
def test_known_entries_from_a_file(tmp_path):
    known = tmp_path / "known.json"
    known.write_text('{"A": [[null, 0.3], [null, null]], "B": [-1.8, null]}')
    found = json.loads(run("fit", SAMPLE, *COLUMNS, "--known", known, "--json").stdout)
    assert (found["A"][0][1], found["B"][0], found["stderr"]["B"][0]) == (0.3, [-1.8], [0])
    for text, message in (('{"a": 1}', "has the keys ['a']"), ('{"A": [1, 2, 3, 4]}', "has A of shape (4,)")):
        known.write_text(text)
        assert message in run("fit", SAMPLE, *COLUMNS, "--known", known, code=2).stderr
