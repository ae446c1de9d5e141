"""How elaborate a term is, so that of two that fit alike the plainer one is chosen."""

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from vsi_fenicsx.library.terms import Expression


def complexity(form: ufl.Form) -> float:
    """How far the form's degree in the fields is above linear."""
    integrands = [integral.integrand() for integral in apply_algebra_lowering(form).integrals()]
    degree = max(map(_degree, integrands), default=0)
    return max(degree - 1, 0)


def _degree(node: Expression) -> float:
    degrees = [_degree(operand) for operand in node.ufl_operands]
    if isinstance(node, classes.Coefficient):
        return 1
    if isinstance(node, classes.Product | classes.Division):
        return min(sum(degrees), 4)
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
        return min(degrees[0] * abs(int(node.ufl_operands[1])), 4)
    if isinstance(node, classes.Power | classes.MathFunction) and any(degrees):
        return 3
    return max(degrees, default=0)
