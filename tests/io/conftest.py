import warnings

import pandas as pd
import pytest


@pytest.fixture
def matio():
    """It cannot be installed beside NumPy 2.1. Its import sets an option of pandas, which other tests must not see."""
    with warnings.catch_warnings(action="ignore"), pd.option_context("future.infer_string", True):
        return pytest.importorskip("matio")


@pytest.fixture(params=["v7", "v7.3"])
def saved(request, tmp_path, matio):
    def save(**variables):
        with warnings.catch_warnings(action="ignore"):
            matio.save_to_mat(tmp_path / "log.mat", variables, version=request.param)
        return tmp_path / "log.mat"

    return save
