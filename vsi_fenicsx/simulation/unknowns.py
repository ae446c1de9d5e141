"""Parameters and learnt functions in a run: their values in forms, and the range they hold on."""

from collections.abc import Iterator, Mapping, Sequence

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np

from vsi_fenicsx.assembly.variations import NodalUnknown
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.domain import Domain, bounding_box
from vsi_fenicsx.data.snapshots import AXES
from vsi_fenicsx.library.facts import Facts
from vsi_fenicsx.library.splines import Spline
from vsi_fenicsx.library.terms import Expression

_SLACK = 0.02  # of a range; a spline's tangent is as good as the spline that far out


class KnownUnknowns:
    """The values of the unknowns that some terms hold. Changing them compiles nothing.

    A function of place or time alone is a finite-element field, which is far cheaper in a form.
    """

    def __init__(
        self, domain: Domain, values: Mapping[str, Spline], facts: Sequence[Facts]
    ) -> None:
        _check(values, facts)
        self._domain, self.splines, self._time = domain, dict(values), 0.0
        self._nodal = {
            name: NodalUnknown(domain, spline)
            for name, spline in values.items()
            if spline.of and set(spline.of) <= {*AXES, "t"}
        }
        self._weights = {
            name: dolfinx.fem.Constant(domain.mesh, spline.weights.ravel().copy())
            for name, spline in values.items()
            if name not in self._nodal
        }
        self._reached: dict[str, tuple[float, float]] = {}
        for name in self._nodal:
            self._update(name)

    def expression(self, name: str, choices: Mapping[str, Expression]) -> Expression:
        """One unknown in UFL, given an expression for each field, axis and t."""
        if name in self._nodal:
            return self._nodal[name].field
        spline = self.splines[name]
        return spline.expression([choices[each] for each in spline.of], self._weights[name])

    def set(self, splines: Mapping[str, Spline]) -> None:
        """Take other weights."""
        self.splines |= splines
        for name, spline in splines.items():
            if name in self._nodal:
                self._update(name)
            else:
                self._weights[name].value[:] = spline.weights.ravel()

    def move_to(self, time: float) -> None:
        """Set the time."""
        self._time = time
        for name in (name for name in self._nodal if "t" in self.splines[name].of):
            self._update(name)

    def _update(self, name: str) -> None:
        points = self._domain.points
        at = dict(zip(AXES, points.T, strict=False)) | {"t": np.full(len(points), self._time)}
        self._nodal[name].spline = self.splines[name]
        self._nodal[name].update(at)

    def watch(self, time: float, fields: Mapping[str, Array]) -> None:
        """Note where a run has been."""
        wanted = {argument for spline in self.splines.values() for argument in spline.of}
        for name, values in {**fields, "t": np.array([time])}.items():
            if name in wanted:
                low, high = self._reached.get(name, (np.inf, -np.inf))
                self._reached[name] = values.min(initial=low), values.max(initial=high)

    def notes(self) -> Iterator[str]:
        """A sentence for each function that was used outside the range of its data. Collective."""
        comm = self._domain.comm
        reached = dict(zip(AXES, np.transpose(bounding_box(self._domain.mesh)), strict=False))
        for name, (low, high) in sorted(self._reached.items()):
            reached[name] = np.array([comm.allreduce(low, MPI.MIN), comm.allreduce(high, MPI.MAX)])
        for name, spline in self.splines.items():
            for axis, argument in enumerate(spline.of):
                ends = reached.get(argument, np.array(spline.ranges[axis]))
                if np.abs(spline.share(axis, ends) - 0.5).max() > 0.5 + _SLACK:
                    yield (
                        "WARNING: {} was learnt for {} from {:.4g} to {:.4g}, but this run goes "
                        "from {:.4g} to {:.4g}. Outside that range it is only extrapolated."
                    ).format(name, argument, *spline.ranges[axis], *ends)


def _check(values: Mapping[str, Spline], facts: Sequence[Facts]) -> None:
    uses = {name: use for each in facts for name, use in each.unknowns.items()}
    for name in sorted(set(values) - set(uses)):
        have = f"They hold {', '.join(uses)}." if uses else "They hold none."
        raise InputError(
            f"The model's terms have no parameter or function {name!r}. {have} Set a coefficient "
            'as FIELD:TERM, for example "u:lap(u)".'
        )
    for name, use in uses.items():
        if name not in values and not use.of:
            raise InputError(f"The parameter {name} has no value. Give it with --set {name}=VALUE.")
        if name not in values or values[name].of != use.of:
            raise InputError(
                f"The terms hold {name}({','.join(use.of)}), but the model has no such function. "
                "Simulate a result that learnt it, or type its formula into the term."
            )
