"""Choose the route from the model's structure."""

from omlt_dca.engine.options import Options
from omlt_dca.engine.problem.problem import Problem
from omlt_dca.engine.search.gradient_route import GradientRoute
from omlt_dca.engine.search.nonlinear_route import NonlinearRoute, has_large_nonlinear_host
from omlt_dca.engine.search.route import Route


def choose_route(problem: Problem, options: Options) -> Route:
    if has_large_nonlinear_host(problem):
        return NonlinearRoute(problem, options)
    return GradientRoute(problem, options)
