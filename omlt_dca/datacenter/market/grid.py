"""A power grid as the DC optimal power flow sees it. Power is in MW, and money in dollars."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

_NAMED = 8  # how many islands, and buses of each, fit in a message


@dataclass(frozen=True, eq=False)
class Grid:
    """Buses, offers and lines in service. Offers and lines name their buses by position.

    An offer is a generator, or one segment of a piecewise-linear one. It costs
    ``linear p + quadratic p^2``. A line carries ``(angle_from - angle_to - shift) / reactance``,
    with angles in radians, and its reactance includes the tap.
    """

    buses: np.ndarray  # their numbers in the case file
    load: np.ndarray
    shunt: np.ndarray  # MW drawn whatever the level of the load
    offer_bus: np.ndarray
    offer_min: np.ndarray
    offer_max: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    line_from: np.ndarray
    line_to: np.ndarray
    reactance: np.ndarray
    shift: np.ndarray
    flow_min: np.ndarray
    flow_max: np.ndarray

    def __post_init__(self) -> None:
        incidence = self.incidence()
        count, labels = connected_components(abs(incidence.T) @ abs(incidence), directed=False)
        if count > 1:
            others = np.argsort(-np.bincount(labels), kind="stable")[1 : _NAMED + 1]
            names = "; ".join(_listed(self.buses[labels == label]) for label in others)
            raise ValueError(
                f"The grid falls into {count} islands. Cut off from the largest: {names}. "
                "Connect them, or take their buses out of service (type 4)."
            )

    def incidence(self) -> sparse.csr_array:
        """Lines by buses: +1 where a line starts, and -1 where it ends."""
        lines = np.arange(len(self.line_from))
        places = np.tile(lines, 2), np.concatenate([self.line_from, self.line_to])
        signs = np.repeat([1.0, -1.0], len(lines))
        return sparse.csr_array((signs, places), shape=(len(lines), len(self.buses)))

    def positions(self, buses: tuple[int, ...]) -> np.ndarray:
        known = {int(bus): at for at, bus in enumerate(self.buses)}
        for bus in buses:
            if bus not in known:
                raise ValueError(
                    f"The grid has no bus {bus} in service. Choose among {_listed(self.buses)}."
                )
        return np.array([known[bus] for bus in buses], dtype=int)


class PowerFlow:
    """Line flows as an affine function of the injections, with the first bus as the slack.

    It factorises the equations in flows and angles together, so a reactance may be zero.
    """

    def __init__(self, grid: Grid) -> None:
        self._shift = grid.shift
        self._lines, self._buses = len(grid.shift), len(grid.buses)
        incidence = grid.incidence()[:, 1:]
        reactance = sparse.diags_array(-grid.reactance)
        system = sparse.block_array([[reactance, incidence], [incidence.T, None]], format="csc")
        try:
            self._factors = splu(system)
        except RuntimeError as error:
            raise ValueError(
                "The grid's flows are not determined: the reactances around some loop of lines "
                "add up to zero. Give those lines a reactance."
            ) from error

    def flows(self, injection: np.ndarray) -> np.ndarray:
        return self._factors.solve(np.concatenate([self._shift, injection[1:]]))[: self._lines]

    def ptdf(self, lines: np.ndarray) -> np.ndarray:
        """The power transfer distribution factors of some lines, for every bus."""
        picks = np.zeros((self._lines + self._buses - 1, len(lines)))
        picks[lines, np.arange(len(lines))] = 1
        factors = self._factors.solve(picks)[self._lines :].T  # the system is symmetric
        return np.hstack([np.zeros((len(lines), 1)), factors])


def _listed(buses: np.ndarray) -> str:
    more = f" and {len(buses) - _NAMED} more" if len(buses) > _NAMED else ""
    return f"bus{'es' * (len(buses) > 1)} {', '.join(map(str, buses[:_NAMED]))}{more}"
