import numpy as np
import pytest

from jaxmals._core.backend import at_once, compiled
from jaxmals.estimation.core import pilot, subsamples

pytestmark = pytest.mark.parametrize("way", [at_once(), compiled()], ids=["at_once", "compiled"])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_masked_quantiles_are_numpys(rng, dtype, way):
    values = (rng.normal(size=(3, 201)) * 10.0 ** rng.integers(-20, 20, (3, 201))).astype(dtype)
    values[0, :3] = -np.inf, np.inf, 0
    marked, levels = rng.random(values.shape) < 0.7, [0, 0.25, 0.5, 1]
    expected = [np.quantile(row[used], levels, method="lower") for row, used in zip(values, marked, strict=True)]
    np.testing.assert_array_equal(way(pilot.masked_quantile)(values, marked, levels).T, expected)


def test_all_marked_items_are_chosen_once_if_there_is_room(rng, way):
    marked = rng.random(400_000) < 0.5
    indices, filled = way(lambda marked: subsamples.evenly_chosen(marked, 2**18))(marked)
    np.testing.assert_array_equal(np.asarray(indices)[np.asarray(filled)], np.flatnonzero(marked))
