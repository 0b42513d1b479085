"""The attributes by which an HDF5 dataset says what its stored numbers stand for, as netCDF's conventions have it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmals.io.arrays.nodes import Node, Unreadable
from jaxmals.io.columns import without_codes
from jaxmals.io.request import Request, option

_CODES = ("fillvalue", "missingvalue")
_SIZES = {"scalefactor": 1, "addoffset": 1, "validmin": 1, "validmax": 1, "validrange": 2}
# No convention says how these apply, or whether they have been applied. Each has a value that changes nothing.
_UNCLEAR = {"scale": 1, "gain": 1, "slope": 1, "conversion": 1, "offset": 0, "intercept": 0, "nodata": None}


def unpacked(place: str, stored: np.ndarray, attributes: Mapping[str, Any], request: Request) -> Node:
    names = {name.lower().replace("_", ""): name for name in attributes}
    for key, neutral in _UNCLEAR.items():
        if key in names and np.any(attributes[names[key]] != neutral):
            request.warnings.append(
                f"{place}: the attribute {names[key]!r} is not applied. If the stored numbers need it, convert them, "
                f"or name a code with {option('missing')}"
            )
    given = {key: np.ravel(attributes[names[key]]) for key in (*_CODES, *_SIZES) if key in names}
    for key, value in given.items():
        if value.dtype.kind not in "fiu" or value.size != _SIZES.get(key, value.size):
            return Unreadable(f"has an attribute {names[key]!r} that is not a plain number. Save the unpacked values")
    absent = np.zeros(stored.shape, bool)
    for codes in (given[key] for key in _CODES if key in given):
        absent |= np.isin(stored, codes.astype(stored.dtype) if stored.dtype.kind == "f" else codes)
    if stored.dtype.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"):
        signed, unsigned = stored.dtype, stored.dtype.str.replace("i", "u")
        stored = stored.view(unsigned)
        given |= {key: value.view(unsigned) for key, value in given.items() if "valid" in key and value.dtype == signed}
    if not given:
        return stored
    low, high = given.get("validrange", (given.get("validmin", [-np.inf])[0], given.get("validmax", [np.inf])[0]))
    absent |= (stored < low) | (stored > high)
    if "scalefactor" in given or "addoffset" in given:
        stored = without_codes(stored, request.missing) * given.get("scalefactor", 1) + given.get("addoffset", 0)
    return np.where(absent, np.nan, stored) if absent.any() else stored
