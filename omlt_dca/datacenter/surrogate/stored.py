"""A trained model of the charge: one ONNX file that needs no TensorFlow."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike

from omlt_dca._support import whole_file
from omlt_dca.datacenter.market.cases import DATA
from omlt_dca.datacenter.surrogate.domain import Domain

SURROGATE_FORMAT = 1
MAX_SURROGATE_BYTES = 200_000_000
SHIPPED = ("pjm5", "ieee118", "ieee118-day")
INPUT = "load_mw"
OUTPUTS = ("charge", "worst_charge", "low_charge", "high_charge")
_METADATA = "omlt_dca.surrogate"


@dataclass(frozen=True, eq=False)
class Prediction:
    """Dollars for each row of loads: the estimate, the ensemble's worst, and the uncertainty."""

    charge: np.ndarray
    worst: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Surrogate:
    """The graph `model`, with its `sites`, its data's `domain` and a training `record`."""

    def __init__(
        self, model: onnx.ModelProto, sites: tuple[str, ...], domain: Domain, record: dict[str, Any]
    ) -> None:
        import onnxruntime

        self.model, self.sites, self.domain, self.record = model, sites, domain, record
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # the matrices are too small to share
        options.log_severity_level = 4  # errors are raised, and need not be printed too
        self._session = onnxruntime.InferenceSession(model.SerializeToString(), options)

    @property
    def has_background(self) -> bool:
        return len(self.domain.lower) > len(self.sites)

    def predict(self, loads: ArrayLike, background: ArrayLike | None = None) -> Prediction:
        inputs = np.atleast_2d(np.asarray(loads, dtype=float))
        if inputs.shape[1:] != (len(self.sites),) or (background is None) == self.has_background:
            needs = "a background load" if self.has_background else "no background load"
            raise ValueError(f"This surrogate takes {len(self.sites)} sites' loads and {needs}.")
        if background is not None:
            inputs = np.column_stack([inputs, np.broadcast_to(background, len(inputs))])
        return Prediction(*(out[:, 0] for out in self._session.run(OUTPUTS, {INPUT: inputs})))

    def save(self, path: str | os.PathLike[str]) -> None:
        about = {
            "format": SURROGATE_FORMAT,
            "sites": self.sites,
            "domain": {name: values.tolist() for name, values in vars(self.domain).items()},
            "record": self.record,
        }
        onnx.helper.set_model_props(self.model, {_METADATA: json.dumps(about)})
        with whole_file(path) as draft:
            draft.write_bytes(self.model.SerializeToString())


def load_surrogate(source: str | os.PathLike[str]) -> Surrogate:
    """Load a saved surrogate, or a shipped one: "pjm5", "ieee118" or "ieee118-day"."""
    path = DATA / f"{source}.onnx" if source in SHIPPED else Path(source)
    with path.open("rb") as stream:
        content = stream.read(MAX_SURROGATE_BYTES + 1)
    if len(content) > MAX_SURROGATE_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_SURROGATE_BYTES // 10**6} MB.")
    try:
        model = onnx.load_from_string(content)
        about = json.loads({entry.key: entry.value for entry in model.metadata_props}[_METADATA])
        if about["format"] == SURROGATE_FORMAT:
            domain = Domain(**{name: np.array(values) for name, values in about["domain"].items()})
            surrogate = Surrogate(model, tuple(about["sites"]), domain, about["record"])
            sites = len(surrogate.sites)
            surrogate.predict(domain.lower[:sites], *domain.lower[sites:])
            return surrogate
    except Exception as error:  # protobuf's and onnxruntime's errors have no narrower base
        raise ValueError(
            f"{path} is damaged, or is not a surrogate. Make one with 'omlt-dca train'."
        ) from error
    raise ValueError(
        f"{path} has surrogate format {about['format']}, and this version reads "
        f"{SURROGATE_FORMAT}. Upgrade omlt_dca, or train it again."
    )
