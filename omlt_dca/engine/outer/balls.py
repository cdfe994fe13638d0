"""The balls around a block's rows of data, and a batched search for the promising ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from omlt_dca.engine.outer.series import with_bounded_outputs
from omlt_dca.engine.problem.boxes import integral_bounds
from omlt_dca.engine.problem.model import Model, Placement
from omlt_dca.engine.problem.simulation import Simulation
from omlt_dca.engine.runtime.context import Context
from omlt_dca.network.data_region import DataRegion
from omlt_dca.network.graph import Array, Layer, Network

# Bounds lie this many radii from a row, so that the ball's own row is what stops a point.
BOX = 1.001
# A screening has a round for each of these weights on a missed row, in spreads of cost and row.
PENALTIES = 1, 2, 4, 10, 30
GENERATIONS = 8  # in each round
POINTS = 16, 1500  # the least and the most in one generation
FINALISTS = 12


@dataclass(frozen=True)
class Near:
    """The variables `inputs` must lie in `region`."""

    inputs: Array
    region: DataRegion

    def holds(self, z: Array) -> bool:
        return bool(self.region.holds(self.region.distances(z[self.inputs]).min()))


class Balls:
    """Those that meet the model's bounds. `anchors` has each one's point nearest to its row.

    If there are none, the nearest ball lies `shortfall` beyond the bounds.
    """

    def __init__(self, model: Model, near: Near) -> None:
        self.inputs, region = near.inputs, near.region
        self.lower, self.upper = model.lower[self.inputs], model.upper[self.inputs]
        self.integer = model.integer[self.inputs]
        self.free = (self.lower < self.upper) & ~region.exact & (region.radius > 0)
        anchors = self._rounded(region.rows)
        distances = region.distances(anchors)
        met = region.holds(distances)
        self.shortfall = 0.0 if met.any() else float(distances.min() - region.radius)
        self.region, self.anchors = replace(region, rows=region.rows[met]), anchors[met]

    def nearest(self, z: Array) -> int:
        return int(self.region.distances(z[self.inputs]).argmin())

    def boxed(self, model: Model, chosen: slice | list[int]) -> Model:
        """The model with bounds around these balls."""
        region, lower, upper = self.region, model.lower.copy(), model.upper.copy()
        centres = np.where(self.free, region.rows[chosen], self.anchors[chosen])
        half = BOX * region.radius * region.units * self.free
        lower[self.inputs] = np.maximum(lower[self.inputs], centres.min(axis=0) - half)
        upper[self.inputs] = np.minimum(upper[self.inputs], centres.max(axis=0) + half)
        lower, upper = integral_bounds(lower, upper, model.integer, 0.0)
        return replace(model, lower=lower, upper=upper)

    def within(self, model: Model, number: int) -> Model:
        """The model with the inputs held in one ball."""
        model, region, free = self.boxed(model, [number]), self.region, self.free
        if not free.any():
            return model
        scale, row = 1 / (region.radius * region.units), region.rows[number]
        spent = np.square((self.anchors[number] - row) * scale)[~free].sum()
        steps = sparse.diags_array(scale[free], format="csr")
        squares = Layer(((0, steps),), -(row * scale)[free], "square")
        total = Layer(((1, sparse.csr_array(np.ones((1, free.sum())))),), np.zeros(1))
        placement = Placement(Network(squares.size, (squares, total)), self.inputs[free], True)
        return with_bounded_outputs(model, placement, -np.inf, max(1 - spent, 0))

    def screen(
        self, simulation: Simulation, z: Array, work: float, strictness: float, context: Context
    ) -> Array:
        """Good inputs in each of the best few balls, best first, with all other decisions as in z.

        Every ball begins at its anchor. A random search then improves ever fewer of them, with ever
        more points for each. `strictness` scales the penalties on missed rows.
        """
        rng, count = np.random.default_rng(0), len(self.anchors)
        affordable = work / simulation.work[1]
        size = int(np.clip(affordable / (GENERATIONS * len(PENALTIES)), *POINTS))
        alive = rng.permutation(count)[: max(int(8 * affordable), size)]
        score = _Score(self, simulation, z, context)
        sample = rng.integers(count, size=min(size, 256))
        score.calibrate(self._moved(self.anchors[sample], sample, rng))
        points = self.anchors[alive]
        scores = score(points, alive)
        keeps = np.geomspace(min(max(count, FINALISTS), size), FINALISTS, len(PENALTIES))
        for penalty, keep in zip(
            strictness * np.array(PENALTIES), keeps.round().astype(int), strict=True
        ):
            kept = np.argsort(scores @ [1, penalty])[:keep]
            alive, points, scores = alive[kept], points[kept], scores[kept]
            places, copies = np.arange(len(alive)), size // len(alive)
            for _ in range(GENERATIONS * self.free.any()):
                owners = np.tile(alive, copies)
                moved = self._moved(np.tile(points, (copies, 1)), owners, rng, score.equalities)
                points, scores = np.r_[points, moved], np.r_[scores, score(moved, owners)]
                best = (scores @ [1, penalty]).reshape(-1, len(alive)).argmin(axis=0)
                points, scores = (each[best * len(alive) + places] for each in (points, scores))
        return points[np.argsort(scores @ [1, penalty])]

    def _moved(
        self,
        points: Array,
        owners: Array,
        rng: np.random.Generator,
        equalities: tuple[Array, Array] | None = None,
    ) -> Array:
        """The points after random steps, drawn back into their balls towards the anchors."""
        region, anchors = self.region, self.anchors[owners]
        lengths = region.radius * 10 ** rng.uniform(-1.3, 0.3, (len(points), 1))
        units = region.units * self.free
        points = points + lengths * rng.normal(size=points.shape) * units / self.free.sum() ** 0.5
        if equalities:
            matrix, sides = equalities
            points += (sides - points @ matrix.T) @ np.linalg.pinv(matrix * units).T * units
        step = (points.clip(self.lower, self.upper) - anchors) / region.units
        offset = (anchors - region.rows[owners]) / region.units
        a, b, c = (np.einsum("ij,ij->i", *p) for p in ((step,) * 2, (step, offset), (offset,) * 2))
        share = (np.sqrt(b**2 + a * (region.radius**2 - c)) - b) / a
        return self._rounded(anchors + np.nan_to_num(share).clip(0, 1)[:, None] * step * units)

    def _rounded(self, points: Array) -> Array:
        return np.where(self.integer, np.rint(points), points).clip(self.lower, self.upper)


class _Score:
    """Gives the cost and the total miss of the model at each of a batch of a block's inputs."""

    def __init__(self, balls: Balls, simulation: Simulation, z: Array, context: Context) -> None:
        self.balls, self.simulation, self.z, self.context = balls, simulation, z, context
        model, self.spreads = simulation.host.model, np.ones(1)
        own = model.rows.matrix[:, balls.inputs]
        inside = np.diff(own.indptr) == np.diff(model.rows.matrix.indptr)
        inside &= model.row_lower == model.row_upper
        sides = (model.row_lower - model.rows.offset)[inside]
        self.equalities = (own[inside].toarray(), sides) if inside.any() else None

    def calibrate(self, points: Array) -> None:
        """From now on measure the cost and each row in its spread over these points."""
        values = np.ma.masked_invalid(self._values(points)[1])
        spreads = values.std(axis=1).filled(0)
        self.spreads = np.where(spreads > 1e-9 * abs(values).max(axis=1).filled(0), spreads, 1)

    def __call__(self, points: Array, owners: Array) -> Array:
        region, (_, lower, upper), scores = self.balls.region, self.simulation.checks, []
        size = max(2_000_000 // self.simulation.host.model.n_columns, 1)
        for part in (slice(first, first + size) for first in range(0, len(points), size)):
            inputs, values = self._values(points[part])
            misses = np.maximum(lower - values[1:].T, values[1:].T - upper).clip(0)
            far = np.linalg.norm((inputs - region.rows[owners[part]]) / region.units, axis=1)
            outside = 10 * (far / (region.radius or 1)) * ~region.holds(far)
            scores.append(
                np.c_[values[0] / self.spreads[0], misses @ (1 / self.spreads[1:]) + outside]
            )
        return np.nan_to_num(np.concatenate(scores), nan=np.inf, posinf=np.inf, neginf=np.inf)

    def _values(self, points: Array) -> tuple[Array, Array]:
        """The inputs as simulated, and the cost followed by the rows that may be missed."""
        simulation, host, inputs = self.simulation, self.simulation.host, self.balls.inputs
        self.context.limits.check()
        z = np.tile(self.z[:, None], len(points))
        z[inputs] = points.T
        x = simulation.forward(z[simulation.decisions])
        return x[inputs].T, np.vstack([host.model.cost(host.signals(x)), simulation.checks[0](x)])
