"""The result of `jaxmals control` as JSON and as text."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmals._core.text import printable
from jaxmals.control.regulator import LEAST_PROBABILITY, Regulator
from jaxmals.estimation.results.report import wrapped
from jaxmals.model.compensator import Compensator

_SHORTFALL = "The inputs cannot hold it there beside any other targets, or they or the noise would cost more."


def as_dict(
    controller: Regulator | Compensator,
    measured: Sequence[str],
    inputs: Sequence[str],
    target: np.ndarray,
    probability: Any,
    cautions: list[str],
) -> dict[str, Any]:
    controller = jax.device_get(controller)
    assert controller.diagnostics is not None
    if controller.ok and probability is not None and probability < LEAST_PROBABILITY:
        remedy = ", or use --robust" * (isinstance(controller, Regulator) and controller.K_integral is None)
        cautions = [*cautions, f"The data leave its stability in doubt. Gather more data, raise -R{remedy}."]
    if isinstance(controller, Compensator):
        own = {name: getattr(controller, name) for name in ("F", "L", "initial_state")}
        cautions = [*cautions, *controller._cautions()]
        own |= {"kind": "compensator", "mean": controller.mean_output}
    else:
        own = {"kind": "gain", "mean": controller.mean_state}
        own |= {} if controller.K_integral is None else {"K_integral": controller.K_integral}
    for name, wanted, mean in zip(measured, target, own["mean"], strict=True):
        if wanted != 0 and abs(mean - wanted) > 0.02 * abs(wanted):
            cautions = [*cautions, f"{name} settles about {mean:.5g}, not at {wanted:.5g}. {_SHORTFALL}"]
    return own | {
        "ok": controller.ok,
        "measured": list(measured),
        "inputs": list(inputs),
        "K": controller.K,
        "feedforward": controller.feedforward,
        "target": target,
        "mean_input": controller.mean_input,
        "radius": controller.diagnostics.radius,
        "cost": controller.cost,
        "stability_probability": probability,
        "problems": [] if controller.ok else [controller.summary()],
        "cautions": cautions,
    }


def as_text(figures: dict[str, Any], verdict: str) -> str:
    measured, inputs, probability = figures["measured"], figures["inputs"], figures["stability_probability"]
    dynamic = figures["kind"] == "compensator"
    law = "u = -K z + feedforward, then z <- F z + L y" if dynamic else "u = -K x + feedforward"
    law += " - K_integral s, then s <- s + x - target" * ("K_integral" in figures)
    means = zip([*measured, *inputs], [*figures["mean"], *figures["mean_input"]], strict=True)
    heading = [
        verdict,
        f"Law: {law}",
        f"Mean-square radius: {figures['radius']:.6g}",
        f"Mean cost of a step: {figures['cost']:.6g}",
        "Probability of stability: " + ("unknown" if probability is None else f"{probability:.1%}"),
        "Settles about: "
        + (", ".join(f"{name} = {value:.5g}" for name, value in means) if figures["radius"] < 1 else "nothing"),
        *(f"Caution: {text}" for text in figures["cautions"]),
    ]
    states = [f"z{k + 1}" for k in range(len(figures["F"]))] if dynamic else measured
    tables = [_table("K", inputs, [*states, "feedforward"], np.column_stack([figures["K"], figures["feedforward"]]))]
    if "K_integral" in figures:
        tables.append(_table("K_integral", inputs, measured, figures["K_integral"]))
    if dynamic:
        tables.append(_table("F", states, states, figures["F"]))
        tables.append(
            _table("L", states, [*measured, "initial z"], np.column_stack([figures["L"], figures["initial_state"]]))
        )
    return "\n\n".join([wrapped(heading), *tables])


def _table(title: str, rows: Sequence[str], columns: Sequence[str], values: np.ndarray) -> str:
    """With ten digits: a compensator that takes raw readings subtracts large numbers."""
    cells = [[title, *map(printable, columns)]]
    cells += [
        [f"  {printable(name)}", *(f"{value:.10g}" for value in row)] for name, row in zip(rows, values, strict=True)
    ]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        label.ljust(first) + "".join(cell.rjust(width + 2) for cell, width in zip(rest, widths, strict=True))
        for label, *rest in cells
    )
