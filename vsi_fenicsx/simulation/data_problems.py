"""Initial-value problems that data sets: on its own grid or mesh, or on one that resolves it."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import AXES, GridSnapshots, Snapshots
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.simulation.covered_domain import covered_cells, covered_domain, nodes_on
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.observations import NodalData, Observations, noise_levels
from vsi_fenicsx.simulation.problem import (
    RIM,
    InitialValueProblem,
    boundary_kinds,
    from_data,
    periodic_axes,
)
from vsi_fenicsx.simulation.system import Conditions

type Boundaries = str | Mapping[str, str] | None


class DataConditions:
    """Data, checked against equations, from which problems can be set. Collective.

    Attributes:
        kinds: The kind of each boundary.
    """

    def __init__(
        self, equations: Equations, data: Snapshots, boundaries: Boundaries, frame: int
    ) -> None:
        self.equations, self.data, self.frame = equations, data, frame
        if absent := [name for name in equations.fields if name not in data.names]:
            raise InputError(
                f"{data.source} has no field {absent[0]!r}, only {', '.join(data.names)}. Rename "
                f"one with --fields {shlex.quote(f'{absent[0]}={data.names[0]}')}."
            )
        rim = "natural" if isinstance(data, MeshSnapshots) else "dirichlet"
        self.kinds = boundary_kinds(data.boundaries, equations.boundaries, boundaries, rim)
        self.periodic = periodic_axes(self.kinds)
        self.notes = list(equations.notes)
        periods = [self._period(i) if i in self.periodic else None for i in range(data.dim)]
        self.observations = Observations(data, periods, noise_levels(equations.settings), frame)
        for name in equations.coefficients:
            if not self.observations.has(name, frame):
                raise InputError(
                    f"{data.source}: {name!r} has no values at t = {data.times[frame]:g}. Start "
                    "from another frame."
                )

    def _period(self, axis: int) -> float | None:
        data, recorded = self.data, self.equations.settings.get("periods")
        if isinstance(data, MeshSnapshots):
            return None  # its sides are the mesh's own
        period = recorded[axis] if isinstance(recorded, list | tuple) and recorded[axis:] else None
        if not isinstance(data, GridSnapshots):
            extent = float(np.ptp(np.concatenate(data.points)[:, axis]))  # type: ignore[attr-defined]
            return max(float(period), extent) if isinstance(period, Real) else extent
        x = data.axes[axis]
        extent, spacing = float(np.ptp(x)), float(np.diff(x).max())
        # A recorded period that does not fit this grid belongs to other data.
        if isinstance(period, Real) and -0.01 < (float(period) - extent) / spacing < 2:
            return extent if float(period) - extent < 0.01 * spacing else float(period)
        with together():
            values = data.read(next(iter(self.equations.coefficients)), self.frame)
        first, second, before, last = (values.take(i, axis) for i in (0, 1, -2, -1))
        steps = np.nansum((second - first) ** 2 + (last - before) ** 2) / 2
        repeats = np.nansum((last - first) ** 2) < 0.1 * steps
        length = extent if repeats else extent * len(x) / (len(x) - 1)
        self.notes.append(
            f"The period along {AXES[axis]} is taken as {length:g}, as the last sample "
            f"{'repeats' if repeats else 'does not repeat'} the first."
        )
        return length

    def vertices(self) -> tuple[Array, ...]:
        """The data's axes, each periodic one extended to a whole period."""
        return tuple(
            x if period is None or np.ptp(x) >= period * (1 - 1e-9) else np.r_[x, x[0] + period]
            for x, period in zip(self.observations.axes, self.observations.periods, strict=True)
        )

    def best_left_raw(self) -> list[str]:
        """The fields with no known noise, or with detail that the splines would lose."""
        seen = self.observations
        return [
            name
            for name in self.equations.fields
            if not seen.noise.get(name) or seen.filter(name).noise > 1.5 * seen.noise[name]
        ]

    def on_grid(
        self, edges: Sequence[Array], degree: int, raw: Sequence[str] = ()
    ) -> InitialValueProblem:
        """The problem on those cells of the grid with vertices `edges` that the data covers."""
        covered = covered_cells(self.observations, tuple(self.equations.coefficients), edges)
        return self._problem(Lattice(covered_domain(edges, degree, covered), edges), raw)

    def on_mesh(self, degree: int | None, raw: Sequence[str]) -> InitialValueProblem:
        """The problem in the space of the data's own mesh."""
        assert isinstance(self.data, MeshSnapshots)
        if degree not in (None, self.data.domain.degree):
            raise InputError("Data on a mesh is simulated in its own space: leave out --degree.")
        return self._problem(None, raw)

    def _problem(self, lattice: Lattice | None, raw: Sequence[str]) -> InitialValueProblem:
        domain = lattice.domain if lattice else self.data.domain  # type: ignore[attr-defined]
        known = NodalData(self.observations, lattice, raw)
        fixed = nodes_on(domain, from_data(self.kinds))
        notes = list(self.notes)
        if fixed is not None:
            driven = [b for b in from_data(self.kinds) if b in domain.boundaries] or [RIM]
            notes.append(f"The values at {', '.join(driven)} come from the data.")
        return InitialValueProblem(
            domain,
            Conditions(self.periodic, fixed, known),
            {name: known.frame(name, self.frame) for name in self.equations.coefficients},
            lattice,
            self.observations.axes if lattice else (),
            tuple(notes),
        )


def native_problem(
    equations: Equations, data: Snapshots, degree: int | None, boundaries: Boundaries, end: float
) -> InitialValueProblem:
    """Start from the first frame as it is, on its own grid or mesh, for a run up to `end`."""
    setting = DataConditions(equations, data, boundaries, 0)
    if isinstance(data, MeshSnapshots):
        ivp = setting.on_mesh(degree, data.names)
    else:
        as_nodes = isinstance(data, GridSnapshots) and degree in (None, 1)
        ivp = setting.on_grid(setting.vertices(), degree or 1, data.names if as_nodes else ())
    needs_data = ivp.conditions.fixed is not None or equations.inputs
    if needs_data and end - data.times[-1] > 1e-9 * (end - data.times[0]):
        note = f"The data ends at t = {data.times[-1]:g}; what it supplies is held from then on."
        ivp = replace(ivp, notes=(*ivp.notes, note))
    return ivp
