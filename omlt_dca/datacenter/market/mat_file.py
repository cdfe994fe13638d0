"""The matrices of a MATPOWER case that was saved as a ``.mat`` file. SciPy reads it."""

import io
import os
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from omlt_dca.datacenter.market.statements import DATA_FIELDS, EXTENSION_FIELDS, extension_refusal

_HEADER = 128  # bytes; the last two tell the byte order
_MATRIX, _COMPRESSED = 14, 15  # kinds of element
_PLAIN_KINDS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # numbers and text
_DEEPEST = 20


def is_mat_file(path: str | os.PathLike[str]) -> bool:
    with Path(path).open("rb") as stream:
        head = stream.read(_HEADER)
    return head.startswith(b"MATLAB ") or Path(path).suffix.lower() == ".mat"


def read_mat(path: str | os.PathLike[str], limit: int) -> dict[str, np.ndarray]:
    """The data fields of the file's case: a struct, or else separate variables."""
    from scipy.io import loadmat

    with Path(path).open("rb") as stream:
        data = stream.read(limit + 1)
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{path} is a version 7.3 MAT-file. Save it again with save -v7.")
    try:
        order = {b"IM": "<", b"MI": ">"}[data[_HEADER - 2 : _HEADER]]
        size = _unpacked_size(memoryview(data)[_HEADER:], order, limit, 0)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(data)) if max(size, len(data)) <= limit else None
    except Exception as error:  # SciPy's have no narrower base
        if len(data) <= limit:
            raise ValueError(
                f"{path} is damaged, or is not a MAT-file. Write it again with savecase."
            ) from error
        variables = None
    if variables is None:
        raise ValueError(f"{path} is over the limit of {limit // 10**6} MB. Give a smaller case.")
    fields = _case(variables, str(path))
    for name in EXTENSION_FIELDS:
        if name in fields and 0 not in np.shape(fields[name]):
            raise ValueError(f"{path}: {extension_refusal(name)}")
    return {name: _numbers(fields[name], name, str(path)) for name in DATA_FIELDS if name in fields}


def _case(variables: dict[str, Any], source: str) -> dict[str, Any]:
    structs = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.size == 1 and "bus" in (value.dtype.names or ())
    }
    if len(structs) > 1 and "mpc" not in structs:
        raise ValueError(f"{source} has the cases {', '.join(structs)}. Call one of them mpc.")
    if not structs:
        return variables
    case = structs.get("mpc", next(iter(structs.values())))
    return {name: case[name].flat[0] for name in case.dtype.names or ()}


def _numbers(value: Any, name: str, source: str) -> np.ndarray:
    """pandapower writes some matrices as complex numbers, with no imaginary part."""
    array = np.asarray(value)
    if array.dtype.kind not in "iufc" or array.ndim != 2 or np.nan_to_num(array.imag).any():
        raise ValueError(f"{source}: mpc.{name} must be a full matrix of real numbers.")
    return array.real.astype(float)


def _unpacked_size(data: memoryview, order: str, limit: int, depth: int) -> int:
    """Walk the file's elements. SciPy trusts their tags, and a wrong one can crash Python."""
    size = position = 0
    while position + 8 <= len(data) and size <= limit:
        kind, length = struct.unpack_from(f"{order}II", data, position)
        small = kind >> 16 > 0  # then the length is in the same word, and the data in the next
        kind, length = (kind & 0xFFFF, 0) if small else (kind, length)
        body = data[position + 8 : position + 8 + length]
        if len(body) < length or depth > _DEEPEST:
            raise ValueError("An element is cut short, or nested too deeply.")
        if kind == _COMPRESSED and not depth:
            unpacked = zlib.decompressobj().decompress(body, limit + 1)
            too_large = len(unpacked) > limit
            size += (
                len(unpacked)
                if too_large
                else _unpacked_size(memoryview(unpacked), order, limit, 1)
            )
        elif kind == _MATRIX and not small:
            _check_shape(body, order)
            size += 8 + _unpacked_size(body, order, limit, depth + 1)
        elif kind in _PLAIN_KINDS:
            size += 8 + length
        else:
            raise ValueError(f"No element is of the kind {kind}.")
        position += 8 + length + (-length % 8 if kind != _COMPRESSED else 0)
    return size


def _check_shape(body: memoryview, order: str) -> None:
    """A matrix starts with its flags and its shape. Only a sparse one has more cells than bytes."""
    if not len(body):
        return
    flags, _, _, length = struct.unpack_from(f"{order}IIII", body, 8)
    shape = struct.unpack_from(f"{order}{length // 4}i", body, 24)
    sparse = flags & 0xFF == 5
    if min(shape) < 0 or (not sparse and np.prod(shape, dtype=float) > len(body)):
        raise ValueError("A matrix is larger than its data.")
