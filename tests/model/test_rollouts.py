import numpy as np
import pandas as pd
import pytest

import jaxmals as jm


@pytest.mark.parametrize(
    ("states", "inputs", "expected"),
    [
        ((5, 11, 2), (5, 10, 3), (5, 10, 2, 3)),
        ((5, 11, 2), (5, 11, 3), (5, 10, 2, 3)),
        ((5, 11, 2), (5, 10), (5, 10, 2, 1)),
        ((5, 11, 2), None, (5, 10, 2, 0)),
        ((11, 2), (10, 3), (1, 10, 2, 3)),
        ((11, 2), (11,), (1, 10, 2, 1)),
        ((11,), (10,), (1, 10, 1, 1)),
        ((11,), None, (1, 10, 1, 0)),
        ((50, 2, 8), (50, 1, 8), (50, 1, 8, 8)),
    ],
)
def test_accepted_shapes(states, inputs, expected):
    rollouts = jm.Rollouts(np.ones(states, int), None if inputs is None else np.ones(inputs, int))
    count, horizon, n, m = expected
    assert (rollouts.states.shape, rollouts.inputs.shape) == ((count, horizon + 1, n), (count, horizon, m))


@pytest.mark.parametrize(
    ("states", "inputs"),
    [
        ((13, 50, 2), (12, 50, 1)),
        ((50, 2, 13), (50, 1, 12)),
        ((2, 100), (1, 99)),
        ((500, 13), (500, 12)),
        ((5, 11, 2), (5, 9, 1)),
    ],
)
def test_swapped_or_mismatched_axes_raise(states, inputs):
    with pytest.raises(ValueError, match=r"rollout, time, channel"):
        jm.Rollouts(np.ones(states), np.ones(inputs))


def test_names_confirm_many_channels():
    rollouts = jm.Rollouts(np.ones((50, 2, 13)), np.ones((50, 1, 12)), state_names=list("abcdefghijklm"))
    assert rollouts.select([1, 2]).state_names[-1] == "m"


def test_trials_of_unequal_length_are_padded_with_nan():
    rollouts = jm.Rollouts.from_trials([[1, 2, 3], [4, 5]], [[6, 7], [8, 9]])
    np.testing.assert_array_equal(rollouts.states[..., 0], [[1, 2, 3], [4, 5, np.nan]])
    np.testing.assert_array_equal(rollouts.inputs[..., 0], [[6, 7], [8, np.nan]])
    with pytest.raises(ValueError, match="from_trials"):
        jm.Rollouts([np.ones((3, 1)), np.ones((2, 1))])
    with pytest.raises(ValueError, match=r"inputs\[1\] has shape"):
        jm.Rollouts.from_trials([[1, 2, 3], [4, 5]], [[6, 7], [8, 9, 10]])


def test_masked_values_are_missing():
    assert np.isnan(jm.Rollouts(np.ma.masked_equal([1, -999, 3], -999)).states).ravel().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "nest", [list, tuple, lambda trials: [list(trial) for trial in trials], lambda t: [[list(r) for r in x] for x in t]]
)
def test_lists_of_masked_arrays_keep_their_masks(nest):
    values = np.arange(24).reshape(2, 4, 3)
    trials = [np.ma.masked_where(trial % 5 == 0, trial) for trial in values]
    rollouts = jm.Rollouts(nest(trials), nest(trials))
    np.testing.assert_array_equal(rollouts.states, np.where(values % 5 == 0, np.nan, values))
    np.testing.assert_array_equal(rollouts.inputs, rollouts.states[:, :-1])


def test_data_frames_with_boolean_and_nullable_columns():
    table = pd.DataFrame(
        {"a": [0.5, None, 2], "count": [1, 2, None], "on": [True, False, True], "off": [None, True, False]}
    )
    expected = np.array([[0.5, 1, 1, np.nan], [np.nan, 2, 0, 1], [2, np.nan, 1, 0]])
    nullable = table.convert_dtypes()
    for given in (table, nullable, nullable.to_numpy(), [nullable], table.astype("category")):
        np.testing.assert_array_equal(jm.Rollouts(given).states[0], expected)
    np.testing.assert_array_equal(jm.Rollouts.from_trials([nullable["off"]]).states.ravel(), expected[:, 3])
    assert jm.Rollouts(table[["a", "on"]].astype({"a": "Float32"})).states.dtype == np.float32
    for column in (["1", "2", "3"], pd.date_range("2020-01-01", periods=3)):
        with pytest.raises(ValueError, match="its column 'label'"):
            jm.Rollouts(table.assign(label=column))


@pytest.mark.parametrize("make", [jm.Rollouts, jm.Rollouts.from_trials])
def test_data_frames_with_reordered_columns_are_refused(make):
    table = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 4]})
    with pytest.raises(ValueError, match="one order"):
        make([table, table[["b", "a"]]])
