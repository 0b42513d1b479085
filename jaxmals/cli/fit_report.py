"""The result of `jaxmals fit` as text and as JSON."""

from typing import Any

from jaxmals._core.text import printable
from jaxmals.cli.output import what_was_read
from jaxmals.estimation.checks.graph import Graph, doubtful
from jaxmals.estimation.core.outliers import Outliers
from jaxmals.estimation.results.estimate import Estimate, OutputEstimate
from jaxmals.estimation.results.result import on_host
from jaxmals.experiments import held_out
from jaxmals.io.request import Request
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System

_REDUCED = ("reduced_A", "reduced_B", "reduced_AB")
_FIELDS = ("A", "B", *_REDUCED, "variances_A", "variances_B", "variances_AB", "offset", "additive_covariance")
_SENSOR_FIELDS = ("C", "D", "output_offset", "sensor_covariance", "reduced_C")


def scores(estimate: Estimate | OutputEstimate, fitted: Rollouts, held: Rollouts) -> dict[str, Any]:
    system = estimate.system
    found = held_out.output_scores(system, held)
    return found | held_out.scores(system, fitted, held) if isinstance(system, System) else found


def summary(
    estimate: Estimate | OutputEstimate, request: Request, scores: dict[str, Any] | None, single: bool, full: bool
) -> str:
    lines = what_was_read(request.receipts) + [f"Note: {printable(note)}" for note in request.notes]
    if scores is not None:
        part = "the end of the trial" if single else f"{scores['trials']} trial{'s' * (scores['trials'] > 1)}"
        each = (
            f"transition, {scores['gain']:+.4f} against least squares with constant noise"
            if "gain" in scores
            else "sample"
        )
        errors = zip(estimate._channels.measured, scores["free_run_error"], strict=True)
        lines += [
            f"Held out: {part}, log-likelihood {scores['log_likelihood']:.4f} for each {each}",
            f"Free run from row {scores['warm_up']}, root mean square error: "
            + ", ".join(f"{printable(name)} {error:.4g}" for name, error in errors),
        ]
    heading, _, tables = estimate.summary(full=full).partition("\n\n")
    return "\n".join([heading, *lines, "", tables])


def as_dict(estimate: Estimate | OutputEstimate, request: Request, scores: dict[str, Any] | None) -> dict[str, Any]:
    with on_host(estimate) as found:
        return _as_dict(found, request, scores)


def _as_dict(estimate: Estimate | OutputEstimate, request: Request, scores: dict[str, Any] | None) -> dict[str, Any]:
    fields = _FIELDS + _SENSOR_FIELDS * isinstance(estimate, OutputEstimate)
    own = _of_outputs(estimate) if isinstance(estimate, OutputEstimate) else _of_states(estimate)
    # A network's reduced matrices would have n⁴ entries.
    skipped = _REDUCED if own["method"] == "fit_network" else () if estimate._correlated else ("reduced_AB",)

    def entries(record: Any) -> dict[str, Any]:
        return {name: None if name in skipped else getattr(record, name) for name in fields}

    return (
        entries(estimate)
        | own
        | {
            "ok": estimate.ok,
            "inputs": estimate.input_names,
            "stderr": None if estimate.stderr is None else entries(estimate.stderr),
            "n_rollouts": int(estimate.diagnostics.n_rollouts),
            "problems": estimate._told("problem"),
            "cautions": estimate._told("caution"),
            "outliers": _outlier_list(estimate.diagnostics.outliers, estimate._channels.all),
            "notes": request.notes + request.warnings + estimate._told("note", "unchecked", "detail"),
            "mended": list(estimate.diagnostics.mended),
            "holdout": scores,
            "read": [receipt._asdict() for receipt in request.receipts],
        }
    )


def _of_states(estimate: Estimate) -> dict[str, Any]:
    d = estimate.diagnostics
    return {
        "method": estimate.method,
        "states": estimate.state_names,
        "n_transitions": int(d.n_transitions),
        "n_dropped": int(0 if d.n_dropped is None else d.n_dropped),
        "whiteness_pvalue": d.whiteness_pvalue,
        "multiplicative_pvalue": d.multiplicative_pvalue,
        "edges": None if d.graph is None else _edge_list(estimate, d.graph),
    }


def _edge_list(estimate: Any, graph: Graph) -> list[dict[str, Any]]:
    states = estimate._channels.measured
    return [
        {"to": states[i], "from": states[j], "weight": estimate.A[i, j], "variance": variance, "doubtful": in_doubt}
        for (i, j), variance, in_doubt in zip(graph.edges, estimate.variances_A, doubtful(graph), strict=False)
    ]


def _of_outputs(estimate: OutputEstimate) -> dict[str, Any]:
    d = estimate.diagnostics
    figures = {
        table.field: [
            {"name": name, "value": value, "stderr": error}
            for name, value, error in zip(
                table.labels, table.values, table.errors if table.errors is not None else (), strict=True
            )
        ]
        for table in estimate._characteristics()
    }
    return figures | {
        "method": "fit_outputs",
        "outputs": estimate.output_names,
        "focus": estimate.focus,
        "order": len(estimate.A),
        "delay": list(estimate.delay),
        "feedthrough": estimate.D.any(0),
        "order_scores": d.order_scores,
        "multiplicative": d.multiplicative,
        "n_samples": int(d.n_samples),
        "sample_time": estimate.sample_time,
    }


def _outlier_list(outliers: Outliers | None, channels: tuple[str, ...]) -> list[dict[str, Any]]:
    if outliers is None:
        return []
    return [
        {"rollout": rollout, "step": step, "channel": channels[channel], "value": value}
        for (rollout, step, channel), value in zip(outliers.places[: outliers.count], outliers.values, strict=False)
    ]
