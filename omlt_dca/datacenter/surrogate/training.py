"""From a history to a surrogate, with its error on samples that it never saw."""

from collections.abc import Sequence

import numpy as np

from omlt_dca.datacenter.records.history import History
from omlt_dca.datacenter.surrogate.domain import Domain
from omlt_dca.datacenter.surrogate.export import to_onnx
from omlt_dca.datacenter.surrogate.fitting import Layers, fit_ensemble
from omlt_dca.datacenter.surrogate.stored import Surrogate
from omlt_dca.datacenter.surrogate.target import log_target, plain_target

FITS = {"log": log_target, "plain": plain_target}
MIN_SAMPLES = 20
MAX_STEPS = 1_000_000
MAX_NEURONS = 10_000

_HELD_OUT = 0.08
_COVERED = 0.9  # the share of held-out errors that the uncertainty includes


def train(
    history: History,
    *,
    fit: str = "log",
    hidden: Sequence[int] = (64, 64, 64),
    members: int = 3,
    steps: int = 30_000,
    seed: int = 0,
) -> Surrogate:
    """Train an ensemble of `members` networks for `steps` batches.

    The "log" fit keeps price spikes from drowning the cheap allocations. "plain" is the paper's
    squared error on the charge.
    """
    _check(history, fit, hidden, members, steps)
    inputs, domain, target = history.inputs, Domain.of(history), FITS[fit](history)
    centre, scale = _scaling(domain, len(history.sites), fit)
    scaled, scores = (inputs - centre) / scale, target.encode(history)
    order = np.random.default_rng(seed).permutation(len(inputs))
    held, used = np.split(order, [int(np.ceil(_HELD_OUT * len(order)))])
    ensemble = fit_ensemble(
        scaled[used],
        scores[used],
        hidden=hidden,
        members=members,
        steps=steps,
        robust=fit == "log",
        seed=seed,
    )
    estimate = np.mean([_forward(layers, scaled[held]) for layers in ensemble], axis=0)
    error = float(np.quantile(abs(estimate - scores[held]), _COVERED))
    record = {"fit": fit, "hidden": list(hidden), "members": members, "steps": steps, "seed": seed}
    record |= {"samples": len(order), "held_out": len(held)}
    surrogate = Surrogate(
        to_onnx(ensemble, centre, scale, target, error), history.sites, domain, record
    )
    surrogate.record |= _errors(surrogate, history, held)
    return surrogate


def _check(history: History, fit: str, hidden: Sequence[int], members: int, steps: int) -> None:
    if len(history.charges) < MIN_SAMPLES:
        raise ValueError(f"Training needs {MIN_SAMPLES} rows or more, not {len(history.charges)}.")
    if fit not in FITS:
        raise ValueError(f"The fit must be {' or '.join(FITS)}, not {fit!r}.")
    if not hidden or min(*hidden, members) < 1 or sum(hidden) * members > MAX_NEURONS:
        raise ValueError(
            f"Ask for at least one member and one hidden layer, and up to {MAX_NEURONS:,} neurons."
        )
    if not 1 <= steps <= MAX_STEPS:
        raise ValueError(f"Ask for 1 to {MAX_STEPS:,} steps, not {steps:,}.")


def _scaling(domain: Domain, sites: int, fit: str) -> tuple[np.ndarray, np.ndarray]:
    """Each input runs from -1 to 1. In the paper's fit, all loads share one scale from 0 to 1."""
    centre, scale = (domain.upper + domain.lower) / 2, (domain.upper - domain.lower) / 2
    if fit == "plain":
        centre[:sites] = domain.lower[:sites].min()
        scale[:sites] = domain.upper[:sites].max() - centre[0]
    return centre, np.where(scale > 0, scale, 1)


def _forward(layers: Layers, values: np.ndarray) -> np.ndarray:
    for weights, bias in layers[:-1]:
        values = np.maximum(values @ weights + bias, 0)
    return (values @ layers[-1][0] + layers[-1][1])[:, 0]


def _errors(surrogate: Surrogate, history: History, held: np.ndarray) -> dict[str, float]:
    background = None if history.background is None else history.background[held]
    errors = abs(surrogate.predict(history.loads[held], background).charge - history.charges[held])
    return {
        "median_charge": float(np.median(history.charges[held])),
        "median_error": float(np.median(errors)),
        "p90_error": float(np.quantile(errors, 0.9)),
        "rms_error": float(np.sqrt(np.mean(errors**2))),
    }
