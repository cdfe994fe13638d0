"""The matrices of a MATPOWER case that was saved as a ``.mat`` file. SciPy reads it."""

import io
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from omlt_dca.datacenter.market.mat_elements import HEADER_BYTES, unpacked_size
from omlt_dca.datacenter.market.statements import DATA_FIELDS, EXTENSION_FIELDS, extension_refusal


def is_mat_file(path: str | os.PathLike[str]) -> bool:
    with Path(path).open("rb") as stream:
        head = stream.read(HEADER_BYTES)
    return head.startswith(b"MATLAB ") or Path(path).suffix.lower() == ".mat"


def read_mat(path: str | os.PathLike[str], limit: int) -> dict[str, np.ndarray]:
    """The data fields of the file's case: a struct, or else separate variables."""
    from scipy.io import loadmat

    with Path(path).open("rb") as stream:
        data = stream.read(limit + 1)
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{path} is a version 7.3 MAT-file. Save it again with save -v7.")
    try:
        size = unpacked_size(data, limit)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(data)) if max(size, len(data)) <= limit else None
    except Exception as error:  # SciPy's have no narrower base
        if len(data) <= limit:
            raise ValueError(
                f"{path} is damaged, is no MAT-file, or holds MATLAB objects. "
                "Write it again with savecase."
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
