"""Choose the route from the model's structure."""

from dataclasses import replace

import numpy as np

from omlt_dca.engine.local.big_m import neuron_ranges
from omlt_dca.engine.local.integers import big_m_suits, big_m_will_finish
from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.blocks import Blocks
from omlt_dca.engine.problem.host import Host
from omlt_dca.engine.problem.lattice import Lattice
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.problem.stacking import fed_by_networks
from omlt_dca.engine.search.first_order_route import FirstOrderRoute
from omlt_dca.engine.search.gradient_route import GradientRoute
from omlt_dca.engine.search.hosts.big_m_route import BigMRoute
from omlt_dca.engine.search.hosts.climbing_route import ClimbingRoute, suits_climbing
from omlt_dca.engine.search.hosts.decomposition_route import DecompositionRoute, suits_decomposition
from omlt_dca.engine.search.hosts.milp_route import MilpRoute
from omlt_dca.engine.search.hosts.settings import DECOMPOSITION, MILP, SPARSE
from omlt_dca.engine.search.hosts.sparse_route import SparseRoute
from omlt_dca.engine.search.nonlinear_route import NonlinearRoute, has_large_nonlinear_host
from omlt_dca.engine.search.route import Route


def choose_route(problem: Problem, options: Options) -> Route:
    """The first that suits. Each test is made only if the model's sizes leave it a chance."""
    if problem.network.convolutional:
        return FirstOrderRoute(problem, options)
    model = problem.model
    outputs = sum(placement.network.n_outputs for placement in model.placements)
    many_outputs, integers = outputs >= DECOMPOSITION.least_blocks, int(model.integer.sum())
    large_host = _has_large_linear_host(problem)
    if problem.subsolver is None and (many_outputs or integers or large_host):
        host = Host(problem)
        if host.n_parts >= DECOMPOSITION.least_blocks and suits_decomposition(
            blocks := Blocks(host)
        ):
            return DecompositionRoute(blocks, options)
        if integers and (route := _integer_route(host, options, large_host)):
            return route
        if large_host:
            return SparseRoute(host, options)
    if has_large_nonlinear_host(problem):
        return NonlinearRoute(problem, options)
    route = GradientRoute(problem, options)
    if integers and big_m_will_finish(problem):  # the search only has to supply a cut-off
        route.plan = replace(route.plan, most_rounds=1)
    return route


def _integer_route(host: Host, options: Options, large_host: bool) -> Route | None:
    """None for a few integers, or ones with few rows: rounding and moves serve those as well."""
    problem, lattice = host.problem, Lattice(host)
    many = problem.model.integer.sum() >= MILP.least_integers or large_host
    hard = len(lattice.row_lower) - lattice.equalities.shape[0] >= MILP.least_rows
    hard |= not lattice.disjoint
    if suits_climbing(lattice) and (lattice.feeds_networks.all() or not (many and hard)):
        return ClimbingRoute(lattice, options)
    if many and big_m_suits(problem) and np.isfinite(neuron_ranges(problem)).all():
        return BigMRoute(host, options)
    # A chain of networks is better simulated than replaced by planes.
    chained = (fed_by_networks(problem.model) & host.inputs).any()
    return MilpRoute(host, options) if large_host or (many and hard and not chained) else None


def _has_large_linear_host(problem: Problem) -> bool:
    """Whether the linear rows that define no variable far outnumber the networks' inputs."""
    model = problem.model
    if model.host_rows.sum() < SPARSE.least_rows or any(p.formulas for p in model.placements):
        return False
    defining = sum(len(step) for step in problem.order.steps if not isinstance(step, int))
    inputs = np.concatenate([placement.inputs for placement in model.placements])
    moving = np.isin(inputs, problem.order.free) & (model.lower < model.upper)[inputs]
    left = model.host_rows.sum() - defining
    return bool(left >= max(SPARSE.least_rows, SPARSE.rows_per_input * moving.sum()))
