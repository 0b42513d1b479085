"""From the fields that an older format version stored for a record to those of today."""

from typing import Any

import numpy as np

from jaxmals.estimation.core.lag_tests import Correlations
from jaxmals.online.watch import Watch

Fields = dict[str, Any]


def migrated(record: str, fields: Fields, version: int) -> Fields:
    if version < 2 and record in _TO_VERSION_2:
        fields = _TO_VERSION_2[record](dict(fields))
    for since, new in _NEW_FIELDS.items():
        fields = dict.fromkeys(new.get(record, ())) | fields if version < since else fields
    if version < 4 and record == "OutputEstimate":
        fields["delay"] = (0,) * fields["B"].shape[-1]
    if version < 6 and record == "Belief":
        fields["factors"] = np.zeros_like(fields["covariance"])
    if version < 6 and record == "EstimatorState":
        fields["remainders"] = tuple(np.zeros_like(fields[name]) for name in ("mean", "noise", "spread", "count"))
    if version < 8 and record == "EstimatorState":
        (*batch, d, _), n = fields["mean"].shape, fields["spread"].shape[-1]
        fields["watch"] = Watch.empty(n, fields["log_sums"].shape[-1] - n, d, fields["mean"].dtype, tuple(batch))
    if version < 8 and record in ("Diagnostics", "ModelDiagnostics", "OutputDiagnostics"):
        fields = fields | {"mended": (), "figures": {}}
    return fields


def _diagnostics(fields: Fields) -> Fields:
    """Version 1 compared each state's residuals only with its own. The checks that it did not make are None."""
    correlation, score = fields.pop("autocorrelation"), fields.pop("autocorrelation_score")
    past = None
    if correlation is not None:
        unit: Any = np.eye(correlation.shape[-1], dtype=correlation.dtype)
        # It kept nothing to work the bias out from, and warned from a correlation of 0.02 on.
        bias: Any = np.where(np.abs(correlation[..., None] * unit) > 0.02, np.nan, 0).astype(unit.dtype)
        past = Correlations(correlation[..., None] * unit, score[..., None] * unit, bias)
    new = ("confounded", "constant_size", "coarse", "outliers", "other_inputs", "misfit", "noiseless", "feedback")
    return fields | dict.fromkeys(new) | {"past_residuals": past}


def _standard_errors(fields: Fields) -> Fields:
    covariance, correlation = fields.pop("variance_covariance"), None
    if covariance is not None:
        deviations = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        deviations = np.where(deviations > 0, deviations, 1)
        correlation = covariance / deviations[..., :, None] / deviations[..., None, :]
    return fields | {"variance_correlation": correlation}


def _regulator_diagnostics(fields: Fields) -> Fields:
    return fields | {"marginal": np.zeros(fields["radius"].shape, bool), "stability_probability": None}


def _regulator(fields: Fields) -> Fields:
    feedforward = np.zeros(fields["K"].shape[:-1], fields["K"].dtype)
    return fields | dict.fromkeys(("cost", "mean_state", "mean_input")) | {"feedforward": feedforward}


_TO_VERSION_2 = {
    "Diagnostics": _diagnostics,
    "Estimate": lambda fields: fields | {"deviations": None},
    "Regulator": _regulator,
    "RegulatorDiagnostics": _regulator_diagnostics,
    "Rollouts": lambda fields: fields | {"sample_time": None},
    "StandardErrors": _standard_errors,
}


# Older files get None for these. Version 2 had the first two diagnostics only in part.
_NEW_IN_VERSION_3 = {
    "Diagnostics": ("known_scores", "graph", "cross_terms", "between_rollouts"),
    "Directions": ("AB",),
    "Misfit": ("input_shares",),
    "ObservedSystem": ("noise_C",),
    "OutputDiagnostics": ("cross_terms", "between_rollouts", "noisy_gains"),
    "System": ("noise_AB",),
    **dict.fromkeys(("Deviations", "Estimate", "StandardErrors"), ("variances_AB",)),
    **dict.fromkeys(("OutputDeviations", "OutputErrors", "OutputEstimate"), ("variances_AB", "reduced_C")),
}
_NEW_IN_VERSION_4 = {
    "CompensatorDiagnostics": ("filter_radius", "regulator_radius"),
    "Diagnostics": ("delay",),
    "Graph": ("common_pvalue",),
    "OutputDiagnostics": ("regression", "free_run", "multiplicative_harm", "lean_noise", "coarse"),
    "OutputEstimate": ("undelayed",),
}
_NEW_IN_VERSION_5 = {"Regulator": ("K_integral",), "RegulatorDiagnostics": ("confidence",)}
_NEW_IN_VERSION_6 = dict.fromkeys(("ModelDiagnostics", "OutputDiagnostics"), ("few_digits",))
_NEW_IN_VERSION_7 = {
    "ModelDiagnostics": ("constant", "inputs", "lagged_inputs"),
    "OutputDiagnostics": ("first_errors", "later_errors", "no_search"),
}
_NEW_FIELDS: dict[int, dict[str, Any]] = {
    3: _NEW_IN_VERSION_3,
    4: _NEW_IN_VERSION_4,
    5: _NEW_IN_VERSION_5,
    6: _NEW_IN_VERSION_6,
    7: _NEW_IN_VERSION_7,
    8: {"Correlations": ("shift",), "CrossTerms": ("curvature",), "Outliers": ("inputs_kept",)},
}
