"""Which estimator the options of `jaxmals fit` ask for, and with what arguments."""

from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from jaxmals.estimation.filter.black_box.prediction_error import fit_outputs
from jaxmals.estimation.moments.algorithm_1 import mals
from jaxmals.estimation.network.sparse_fit import fit_network
from jaxmals.estimation.results.estimate import Estimate, OutputEstimate
from jaxmals.estimation.transitions.quasi_likelihood import fit
from jaxmals.model.directions import Directions
from jaxmals.model.moments import sample_moments
from jaxmals.model.rollouts import Rollouts

# The filter behind predictions holds about n⁴ / 4 numbers.
MOST_PREDICTED_CHANNELS = 64
_MOST_CHANNELS, _MOST_CHANNELS_WITH_DIRECTIONS, _MOST_NODES = 32, 64, 256


class Method(NamedTuple):
    """The options that choose the estimator and go to it."""

    of_outputs: bool
    method: str
    additive: bool | None
    refinements: int | None
    order: str | None
    focus: Any
    delay: str | None
    feedthrough: str | None
    multiplicative: bool | None
    multiplicative_sensors: bool | None
    correlated: bool | None
    directions: Path | None
    independent: bool
    known: Path | None
    network: bool
    edges: int | None
    directed: bool

    def check(self, states: str | None) -> None:
        other_than_fit = self.method == "mals" or self.of_outputs
        for_outputs = self.order or self.focus or self.feedthrough or self.multiplicative is not None
        for_fit = self.directions is not None or self.independent or self.refinements is not None
        conflicts = {
            "give either --independent or --directions, not both": self.independent and self.directions,
            "--refinements belongs to --method fit, with --states": self.refinements is not None and other_than_fit,
            "--known belongs to --method fit or --network, with --states": self.known and other_than_fit,
            "--outputs has an estimator of its own: leave out --states and --method": (
                self.of_outputs and (states is not None or self.method == "mals")
            ),
            "--order, --focus, --feedthrough and --multiplicative belong to --outputs": (
                for_outputs and not self.of_outputs
            ),
            "--delay belongs to --outputs, which also takes measured states": self.delay is not None
            and not self.of_outputs,
            "--multiplicative-sensors belongs to --outputs": self.multiplicative_sensors and not self.of_outputs,
            "--correlated does not go with --independent, --network or --no-multiplicative": self.correlated
            and (self.independent or self.network or self.multiplicative is False),
            "--network has an estimator and directions of its own: use --states, and leave out --method, "
            "--directions, --independent and --refinements": self.network and (other_than_fit or for_fit),
            "--edges and --directed belong to --network": (self.edges is not None or self.directed)
            and not self.network,
        }
        for message, applies in conflicts.items():
            if applies:
                raise click.UsageError(message)
        order, delay = self.order, self.delay
        if order is not None and order != "auto" and not (_is_count(order) and int(order) > 0):
            raise click.UsageError(f"--order must be a number from 1, or auto, got {order!r}")
        if delay is not None and delay != "auto" and not all(_is_count(part.strip()) for part in delay.split(",")):
            raise click.UsageError(
                f"--delay must be a whole number of rows, one for each input, or auto, got {delay!r}"
            )

    def check_size(self, n: int, m: int) -> None:
        most = _MOST_NODES if self.network else _MOST_CHANNELS_WITH_DIRECTIONS if self.directions else _MOST_CHANNELS
        if max(n, m) > most:
            raise ValueError(
                f"{n} states and {m} inputs are above the limit of {_MOST_CHANNELS} each, or "
                f"{_MOST_CHANNELS_WITH_DIRECTIONS} with --directions, or {_MOST_NODES} with --network. Choose fewer "
                "channels"
            )

    def from_files(self, n: int, m: int) -> dict[str, Any]:
        """The estimator's arguments that depend on the size of the data."""
        known = {}
        if self.known is not None:
            from jaxmals.io.model_files import read_known_entries

            known = read_known_entries(self.known, n, m)
        if self.network and "known_A" in known:
            raise ValueError(f"{self.known}: holds A, but --network finds A. Give only B, or leave out --network")
        if self.network:
            return known
        directions = Directions.entrywise(n, m) if self.independent else _read_directions(self.directions, n, m)
        return {"directions": directions, "correlated": self.correlated, **known}

    def estimate(
        self, rollouts: Rollouts, from_files: dict[str, Any], drop_outliers: bool | None
    ) -> Estimate | OutputEstimate:
        shared = {"additive": self.additive is not False, "drop_outliers": drop_outliers, **from_files}
        if self.network:
            return fit_network(rollouts, n_edges=self.edges, symmetric=not self.directed, **shared)
        if self.of_outputs:
            n_states: Any = self.order if self.order in (None, "auto") else int(self.order or 0)
            return fit_outputs(
                rollouts,
                n_states=n_states,
                multiplicative=self.multiplicative,
                multiplicative_sensors=self.multiplicative_sensors,
                delay=_delay(self.delay or "auto"),
                feedthrough=None if self.feedthrough in (None, "auto") else self.feedthrough == "yes",
                focus=self.focus or "prediction",
                **shared,
            )
        if self.method == "fit":
            return fit(rollouts, refinements=self.refinements, **shared)
        if np.isnan(rollouts.states).any() or np.isnan(rollouts.inputs).any():
            raise ValueError(
                "the trials have gaps, missing or dropped values, or unequal lengths, which MALS cannot take. Use "
                "--method fit"
            )
        return mals(
            sample_moments(rollouts),
            additive=bool(self.additive),
            directions=from_files["directions"],
            correlated=bool(self.correlated),
        )


def _is_count(text: str) -> bool:
    return text.isascii() and text.isdecimal()


def _delay(text: str) -> Any:
    return text if text == "auto" else [*map(int, text.split(","))] if "," in text else int(text)


def _read_directions(path: Path | None, n: int, m: int) -> Directions | None:
    if path is None:
        return None
    from jaxmals.io.model_files import read_directions

    known = read_directions(path)
    if known.A.shape[1] != n or (len(known.B) and known.B.shape[2] != m):
        raise ValueError(
            f"{path}: has A {known.A.shape} and B {known.B.shape}, but the data need (r, {n}, {n}) and (s, {n}, {m})"
        )
    if known.AB is not None and known.AB.shape[2] != n + m:
        raise ValueError(f"{path}: has AB {known.AB.shape}, but the data need (t, {n}, {n + m})")
    return known
