"""A call that a release accepted still means the same. Each file here lists a release's, and never changes."""

import functools
import inspect
import json
from pathlib import Path

import numpy as np
import pytest

import jaxmals as jm
from jaxmals.cli import main

RELEASES = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in Path(__file__).parent.glob("*.json")}
# CHANGELOG.md tells how to get the former defaults of these.
LEFT_TO_THE_DATA = {"correlated", "delay", "drop_outliers", "feedthrough", "multiplicative_sensors"}
each_release = pytest.mark.parametrize("release", sorted(RELEASES))


@each_release
def test_functions_classes_and_methods(release):
    for name, released in RELEASES[release].items():
        if name.startswith("jaxmals"):
            continue
        found = functools.reduce(getattr, name.split("."), jm)
        if released is None:
            continue
        now = {key: value for key, value in inspect.signature(found).parameters.items() if key != "self"}
        defaults = dict(text.partition("=")[::2] for text in released if text != "*")
        by_position = list(defaults)[: released.index("*") if "*" in released else None]
        # A private field is no promise, and neither is the place of those behind it.
        by_position = by_position[: next((k for k, key in enumerate(by_position) if key.startswith("_")), None)]
        positional = [key for key, value in now.items() if value.kind is value.POSITIONAL_OR_KEYWORD]
        assert positional[: len(by_position)] == by_position, name
        for key, default in defaults.items():
            assert key in now, (name, key)
            opened = now[key].default is None and name.startswith("fit") and key in LEFT_TO_THE_DATA
            assert not default or opened or repr(now[key].default) == default, (name, key)
        required = {
            key for key, value in now.items() if value.default is value.empty and value.kind < value.VAR_KEYWORD
        }
        assert required <= set(defaults), name


@each_release
def test_commands_and_flags(release):
    commands = {name: flags for name, flags in RELEASES[release].items() if name.startswith("jaxmals")}
    assert len(commands) > 3
    for name, flags in commands.items():
        command = functools.reduce(lambda group, word: group.commands[word], name.split()[1:], main)
        assert set(flags) <= {flag for option in command.params for flag in option.opts + option.secondary_opts}, name


def test_a_regulator_needs_no_feedforward(tmp_path):
    solved = jm.lqr(jm.examples.two_state(), 1.0, 1.0)
    rebuilt = jm.Regulator(K=solved.K, P=solved.P, ok=solved.ok, diagnostics=solved.diagnostics)
    assert rebuilt.summary() == solved.summary()
    jm.save(tmp_path / "regulator", rebuilt)
    np.testing.assert_array_equal(jm.load(tmp_path / "regulator").feedforward, [0.0], strict=True)
