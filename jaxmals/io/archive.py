"""Saving and loading records: a zip archive of one JSON header and plain NumPy arrays."""

import collections
import dataclasses
import functools
import io
import json
import os
import zipfile
from typing import Any, BinaryIO

import jax
import numpy as np

from jaxmals._core.backend import is_traced
from jaxmals._core.exporting import with_export
from jaxmals._core.least_squares import Conditioning
from jaxmals._core.records import Record
from jaxmals.control.regulator import Regulator, RegulatorDiagnostics
from jaxmals.estimation.checks.differing_rollouts import BetweenRollouts
from jaxmals.estimation.checks.error_sizes import ErrorSizes
from jaxmals.estimation.checks.free_run import FreeRunCheck
from jaxmals.estimation.checks.graph import Graph
from jaxmals.estimation.checks.joint_noise import CrossTerms
from jaxmals.estimation.checks.multiplicative_noise import NoSearch
from jaxmals.estimation.checks.straying_means import Misfit
from jaxmals.estimation.core.entries import Deviations, OutputDeviations, OutputErrors, StandardErrors
from jaxmals.estimation.core.lag_tests import Correlations
from jaxmals.estimation.core.outliers import Outliers
from jaxmals.estimation.core.structure import LongRegression
from jaxmals.estimation.results.diagnostics import Diagnostics, ModelDiagnostics, OutputDiagnostics
from jaxmals.estimation.results.estimate import Estimate, OutputEstimate
from jaxmals.estimation.results.model_estimate import ModelEstimate
from jaxmals.filtering.prediction import Prediction
from jaxmals.io.atomic import replacing
from jaxmals.io.migrations import migrated
from jaxmals.model.compensator import Compensator, CompensatorDiagnostics
from jaxmals.model.design import InputDesign
from jaxmals.model.directions import Directions
from jaxmals.model.moments import Moments
from jaxmals.model.noise import CovarianceNoise, DirectionalNoise
from jaxmals.model.observed import ObservedSystem
from jaxmals.model.rollouts import Rollouts
from jaxmals.model.system import System
from jaxmals.online.beliefs import Belief
from jaxmals.online.solution import EstimatorState
from jaxmals.online.watch import Watch

# The format stores these names and those of the records' fields. Changing one takes a new version and a
# step in migrations.py; the files in tests/io/fixtures must keep loading.
VERSION = 8
HEADER = "header.json"
_RECORDS: dict[str, type[Record]] = {
    "Belief": Belief,
    "BetweenRollouts": BetweenRollouts,
    "Compensator": Compensator,
    "CompensatorDiagnostics": CompensatorDiagnostics,
    "Conditioning": Conditioning,
    "Correlations": Correlations,
    "CovarianceNoise": CovarianceNoise,
    "CrossTerms": CrossTerms,
    "Deviations": Deviations,
    "Diagnostics": Diagnostics,
    "DirectionalNoise": DirectionalNoise,
    "Directions": Directions,
    "ErrorSizes": ErrorSizes,
    "Estimate": Estimate,
    "EstimatorState": EstimatorState,
    "FreeRunCheck": FreeRunCheck,
    "Graph": Graph,
    "InputDesign": InputDesign,
    "LongRegression": LongRegression,
    "Misfit": Misfit,
    "ModelDiagnostics": ModelDiagnostics,
    "ModelEstimate": ModelEstimate,
    "Moments": Moments,
    "NoSearch": NoSearch,
    "ObservedSystem": ObservedSystem,
    "Outliers": Outliers,
    "OutputDeviations": OutputDeviations,
    "OutputDiagnostics": OutputDiagnostics,
    "OutputErrors": OutputErrors,
    "OutputEstimate": OutputEstimate,
    "Prediction": Prediction,
    "Regulator": Regulator,
    "RegulatorDiagnostics": RegulatorDiagnostics,
    "Rollouts": Rollouts,
    "StandardErrors": StandardErrors,
    "System": System,
    "Watch": Watch,
}
_NAMES = {kind: name for name, kind in _RECORDS.items()}


def save(path: str | os.PathLike[str], x: Record) -> None:
    """Write any of the library's records, such as a system, rollouts or an estimate, to exactly `path`.

    An interrupted write leaves any old file whole.

    Examples:
        >>> jm.save("model.npz", estimate)
        >>> jm.load("model.npz").method
        'fit'
    """
    if type(x) not in _NAMES:
        remedy = ": the path comes first" * isinstance(x, str | os.PathLike)
        raise ValueError(f"x must be a jaxmals record, such as a System or an Estimate, got {type(x).__name__}{remedy}")
    if is_traced(x):
        raise ValueError("x is being traced: call save outside jit, vmap and grad")
    with replacing(path) as file:
        write_record(file, x)


def write_record(file: BinaryIO, x: Record) -> None:
    arrays: dict[str, np.ndarray] = {}
    header = {"format": "jaxmals", "version": VERSION, "content": _encode(x, "", arrays)}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Any:
    """The record that `save` wrote, bit for bit.

    While JAX's 64-bit mode is off, float64 arrays come back as read-only NumPy arrays, so that nothing is
    rounded until it is computed with.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(HEADER))
                version = header["version"]
                if header["format"] != "jaxmals" or type(version) is not int or version < 1:
                    raise ValueError("its header is not that of a jaxmals file")
                if version <= VERSION:
                    return _decode_record(header["content"], archive, version)
        except Exception as error:  # Each decoder has exceptions of its own for bad bytes.
            raise ValueError(
                f"{path}: is damaged, or was not written by jaxmals.save ({error}). Restore it from a copy or "
                "save it again; for measured data, use read_rollouts"
            ) from error
    raise ValueError(f"{path}: has format version {version}, newer than version {VERSION}: upgrade jaxmals to read it")


def _field_names(kind: type[Record]) -> dict[str, str]:
    return {field.name.lstrip("_"): field.name for field in dataclasses.fields(kind)}


def _encode(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, Record):
        names = _field_names(type(value)).items()
        fields = {name: _encode(getattr(value, own), f"{place}{name}.", arrays) for name, own in names}
        return {"record": _NAMES[type(value)], "fields": fields}
    if type(value) is tuple:
        return [_encode(item, f"{place}{k}.", arrays) for k, item in enumerate(value)]
    if value is None or isinstance(value, str | int) or type(value) is float:
        return value
    if not jax.tree_util.all_leaves([value]):
        return _encode_container(value, place, arrays)
    arrays[f"{place}npy"] = np.asarray(value)
    return {"array": f"{place}npy"}


def _encode_container(value: Any, place: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """A node of the user's parameters. Its class is code, so only the names of its children are kept."""
    children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
    keys, items = [path[0] for path, _ in children], _encode(tuple(child for _, child in children), place, arrays)
    if keys and all(isinstance(key, jax.tree_util.GetAttrKey) for key in keys):
        return {"named": [key.name for key in keys], "items": items}
    if not isinstance(value, dict) and not any(isinstance(key, jax.tree_util.DictKey) for key in keys):
        return {"items": items}
    if not all(isinstance(key.key, str | int) for key in keys):
        raise ValueError(f"only keys that are strings or integers can be saved, got {[key.key for key in keys]}")
    return {"keys": [key.key for key in keys], "items": items}


def _container(node: dict[str, Any], items: tuple[Any, ...]) -> Any:
    if "named" in node:
        return _named_tuple(tuple(node["named"]))(*items)
    return dict(zip(node["keys"], items, strict=True)) if "keys" in node else list(items)


@functools.cache
def _named_tuple(names: tuple[str, ...]) -> Any:
    """One class for these names, so that the parameters and their errors have one structure."""

    def for_pickle(parameters: tuple[Any, ...]) -> tuple[Any, ...]:
        """No module holds the class, so a pickle says how to make it again."""
        return _container, ({"named": names}, tuple(parameters))

    plain = collections.namedtuple("Parameters", names, rename=True)  # type: ignore[misc]
    kind = type("Parameters", (plain,), {"__slots__": (), "__reduce__": for_pickle, "__module__": __name__})
    return with_export(kind, f"Parameters({', '.join(names)})")


def _decode_record(node: dict[str, Any], archive: zipfile.ZipFile, version: int) -> Record:
    kind = _RECORDS[node["record"]]
    stored = {name: _decode(value, archive, version) for name, value in node["fields"].items()}
    fields, names = migrated(node["record"], stored, version), _field_names(kind)
    if set(fields) != set(names):
        raise ValueError(f"a {node['record']} has the fields {sorted(stored)}")
    return kind._unchecked(**{own: jax.tree.map(_placed, fields[name]) for name, own in names.items()})


def _placed(leaf: Any) -> Any:
    """An array goes to the device, unless that would round it."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    leaf.flags.writeable = False
    return jax.device_put(leaf) if jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype else leaf


def _decode(node: Any, archive: zipfile.ZipFile, version: int) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, archive, version) for item in node)
    if not isinstance(node, dict):
        return node
    if "record" in node:
        return _decode_record(node, archive, version)
    if "items" in node:
        return _container(node, _decode(node["items"], archive, version))
    # Reading the member to its end is what verifies its checksum.
    array = np.lib.format.read_array(io.BytesIO(archive.read(node["array"])), allow_pickle=False)
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{node['array']} does not hold numbers")
    return array.astype(array.dtype.newbyteorder("="), copy=False)
