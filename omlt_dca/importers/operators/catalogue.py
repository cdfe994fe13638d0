"""Every operator that may act on a variable. On constants, any standard operator may."""

from omlt_dca.importers.operators import arithmetic, kinks

OPERATORS = {
    name: operator
    for module in (arithmetic, kinks)
    for name, operator in module.rules.operators.items()
}
