"""Dimensional analysis of terms, from their forms."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from mpi4py import MPI  # noqa: F401  # isort: skip
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from vsi_fenicsx.data.units import Powers, product
from vsi_fenicsx.library.facts import written
from vsi_fenicsx.library.terms import Auxiliary, Expression, Term, rate_name

_SAME = classes.Indexed | classes.IndexSum | classes.ComponentTensor | classes.Abs | classes.Conj
_SAME |= classes.Variable
_ALIKE = classes.Sum | classes.ListTensor | classes.MinValue | classes.MaxValue
_LENGTH = classes.SpatialCoordinate | classes.CellDiameter | classes.Circumradius


class Dimensions:
    """The units of terms, as powers of the names "x", "t", the fields' and the unknowns'.

    Args:
        free: The fields that have no stated unit, and so may turn out to have none.
    """

    def __init__(
        self, fields: Sequence[str], dim: int, tags: Mapping[str, int], free: Collection[str]
    ) -> None:
        self._layout, self._free = (fields, dim, tags), list(free)
        self._solved: dict[str, Powers] = {}

    def of(self, term: Term) -> Powers | None:
        """Those of its strong form, or None if it adds unlike things. Pass them to `settled`."""
        form, variables, asked, unknowns = written(term, *self._layout)
        named: dict[str, Powers] = {u: {f"field {u}": 1} for u in self._layout[0]}
        named |= {rate_name(u): {**own, "t": -1} for u, own in named.items()}

        def curvature(key: str | Auxiliary) -> Powers:
            return named[key] if isinstance(key, str) else product(curvature(key[0]), {"x": -2})

        leaves = {symbol: named[name] for name, symbol in variables.fields.items()}
        leaves |= {symbol: curvature(key) for key, symbol in asked.items()}
        leaves |= {symbol: {f"unknown {name}": 1} for (name, _), symbol in unknowns.items()}
        leaves[variables.t] = {"t": 1}
        try:
            return self._alike(
                product(self._walk(i.integrand(), leaves), {"x": -(i.integral_type() != "cell")})
                for i in apply_algebra_lowering(form).integrals()
            )
        except ArithmeticError:
            return None

    def equate(self, first: Powers, second: Powers) -> bool:
        """Make two units one, by settling an unknown's or a free field's. False if none can."""
        ratio = self.settled(product(first, second, -1))
        loose = [name for name in ratio if name.startswith("unknown ")]
        loose += [f"field {u}" for u in self._free if {f"field {u}"} == set(ratio)]
        if loose:
            power = ratio.pop(loose[0])
            self._solved[loose[0]] = product({}, ratio, -1 / power)
        return bool(loose) or not ratio

    def settled(self, powers: Powers) -> Powers:
        """With all that has been learnt of unknowns put in."""
        found: Powers = {}
        for name, power in powers.items():
            own = self.settled(self._solved[name]) if name in self._solved else {name: 1.0}
            found = product(found, own, power)
        return found

    def _alike(self, parts: Iterable[Powers]) -> Powers:
        first, *others = [*parts] or [{}]
        if not all(self.equate(first, other) for other in others):
            raise ArithmeticError
        return first

    def _walk(self, node: Expression, leaves: Mapping[Expression, Powers]) -> Powers:
        if not node.ufl_operands:
            return {"x": 1} if isinstance(node, _LENGTH) else leaves.get(node, {})
        operands = node.ufl_operands[isinstance(node, classes.Conditional) :]
        # Zero is the same in any unit.
        parts = [self._walk(o, leaves) for o in operands if not isinstance(o, classes.Zero)] or [{}]
        if isinstance(node, _ALIKE | classes.Conditional):
            return self._alike(parts)
        if isinstance(node, classes.Product | classes.Division):
            return product(parts[0], parts[1], 1 if isinstance(node, classes.Product) else -1)
        if isinstance(node, classes.Grad | classes.Div | classes.NablaGrad | classes.NablaDiv):
            return product(parts[0], {"x": -1})
        if isinstance(node, classes.Sqrt):
            return product({}, parts[0], 0.5)
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue):
            return product({}, parts[0], float(operands[1]))
        if isinstance(node, classes.MathFunction):
            # In exp(-2*t) the number may carry a unit. The value has none in any case.
            if any(name.startswith("unknown ") for name in self.settled(parts[0])):
                self.equate(parts[0], {})
            return {}
        return parts[0] if isinstance(node, _SAME) else self._alike([{}, *parts])
