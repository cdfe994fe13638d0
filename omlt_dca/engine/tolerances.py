"""Every tolerance that decides what the engine claims.

They apply to the scaled problem, in which variables, neurons, rows and the cost all have a spread
near 1. So none of them depends on the user's units.
"""

# Asked of the LP and QP solvers: the tightest that HiGHS takes.
SOLVER = 1e-10
# Accepted from them, as a residual of the optimality conditions that we compute ourselves.
RESIDUAL = 1e-7
# A row holds. Looser than SOLVER, since the true network differs a little from its region's map.
FEASIBLE = 1e-8
# In the user's units, a row may miss by this share of its terms (rounding in long sums) ...
ROW_SHARE = 1e-9
# ... plus FEASIBLE of its spread, but no more than this: a tenth of what MIP solvers allow.
ROW_ABSOLUTE = 1e-7
# ... plus this share of the terms inside its outputs, which may be small only by cancellation.
ROW_ROUNDING = 1e-13
# Contradictions smaller than this may be rounding, and prove nothing.
CONTRADICTION = 1e-6
# A neuron sits on its kink.
KINK = 1e-8
# A reduced cost is negative.
PRICE = 1e-9
# min(y, v) is zero.
COMPLEMENTARY = 1e-7
# One cost is below another.
GAIN = 1e-9
# A value is a whole number.
INTEGER = 1e-9
# Two minima that differ by less than this in every variable are one.
SAME_POINT = 1e-6
