"""Initial-value problems that data sets: on its own grid or mesh, or on one that resolves it."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np

from vsi_fenicsx.core.arrays import Array, Mask, along_axes, grid_points, midpoints
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.domain import RIM, Domain, grid_domain
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.library.terms import is_rate
from vsi_fenicsx.measurement.coverage import far_from, grid_holes
from vsi_fenicsx.measurement.observations import Observations
from vsi_fenicsx.measurement.rates import with_rates
from vsi_fenicsx.model.boundaries import from_data, periodic_axes
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.nodal_data import NodalData
from vsi_fenicsx.simulation.problem import InitialValueProblem, boundary_kinds
from vsi_fenicsx.simulation.system import Conditions


class DataConditions:
    """Data, checked against equations, from which problems can be set. Collective.

    Attributes:
        kinds: The kind of each boundary.
    """

    def __init__(
        self, equations: Equations, data: Snapshots, boundaries: str | Mapping[str, str], frame: int
    ) -> None:
        data = with_rates(data, set(equations.fields) - set(data.names))
        self.equations, self.data, self.frame = equations, data, frame
        if absent := [name for name in equations.fields if name not in data.names]:
            raise InputError(
                f"{data.source} has no field {absent[0]!r}, only {', '.join(data.names)}. Rename "
                f"one with --fields {shlex.quote(f'{absent[0]}={data.names[0]}')}."
            )
        rim = "natural" if data.domain else "dirichlet"
        self.kinds = boundary_kinds(data.boundaries, equations.boundaries, boundaries, rim)
        self.periodic = periodic_axes(self.kinds)
        self.notes = list(equations.notes)
        if len(data.times) == 1 and any(map(is_rate, equations.fields)):
            self.notes.append("The data has one frame, so the run starts from rest.")
        periods = [self._period(i) if i in self.periodic else None for i in range(data.dim)]
        self.observations = Observations(data, periods, equations.noise, frame)
        for name in equations.coefficients:
            if not self.observations.has(name, frame):
                raise InputError(
                    f"{data.source}: {name!r} has no values at t = {data.times[frame]:g}. Start "
                    "from another frame."
                )

    def _period(self, axis: int) -> float | None:
        data, recorded = self.data, self.equations.periods
        if data.domain:
            return None  # its sides are the mesh's own
        period = recorded[axis] if recorded[axis:] else None
        if data.is_scattered:
            extent = float(np.ptp(data.box, axis=0)[axis])
            return max(period or 0.0, extent)
        x = data.axes[axis]
        extent, spacing = float(np.ptp(x)), float(np.diff(x).max())
        # A recorded period that does not fit this grid belongs to other data.
        if period and -0.01 < (period - extent) / spacing < 2:
            return extent if period - extent < 0.01 * spacing else period
        with together(data.comm):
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
        if not covered.any():
            raise InputError(
                "The data's gaps leave no whole cell. Start from a frame with fewer gaps."
            )
        domain = grid_domain(edges, degree, self.data.comm, covered)
        return self._problem(domain, Lattice(domain, edges), raw)

    def on_mesh(self, degree: int | None, raw: Sequence[str]) -> InitialValueProblem:
        """The problem in the space of the data's own mesh."""
        assert self.data.domain
        if degree not in (None, self.data.domain.degree):
            raise InputError("Data on a mesh is simulated in its own space: leave out --degree.")
        return self._problem(self.data.domain, None, raw)

    def _problem(
        self, domain: Domain, lattice: Lattice | None, raw: Sequence[str]
    ) -> InitialValueProblem:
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
    equations: Equations,
    data: Snapshots,
    degree: int | None,
    boundaries: str | Mapping[str, str],
    end: float,
) -> InitialValueProblem:
    """Start from the first frame as it is, on its own grid or mesh, for a run up to `end`."""
    setting = DataConditions(equations, data, boundaries, 0)
    if data.domain:
        ivp = setting.on_mesh(degree, setting.data.names)
    else:
        as_nodes = data.axes and degree in (None, 1)
        ivp = setting.on_grid(
            setting.vertices(), degree or 1, setting.data.names if as_nodes else ()
        )
    needs_data = ivp.conditions.fixed is not None or equations.inputs
    if needs_data and end - data.times[-1] > 1e-9 * (end - data.times[0]):
        note = f"The data ends at t = {data.times[-1]:g}; what it supplies is held from then on."
        ivp = replace(ivp, notes=(*ivp.notes, note))
    return ivp


def masked_samples(observations: Observations, names: Sequence[str]) -> Mask:
    """The holes of a grid's reference frame. Other data has none of this kind. Collective."""
    missing = [np.isnan(observations.samples(name, observations.reference)) for name in names]
    return grid_holes(np.any(missing, axis=0) & bool(observations.data.axes))


def covered_cells(observations: Observations, names: Sequence[str], edges: Sequence[Array]) -> Mask:
    """Which cells of the grid with vertices `edges` lie within the data. Collective."""
    data = observations.data
    if data.axes:
        spans = [_spanned(x, e) for x, e in zip(data.axes, edges, strict=True)]
        return along_axes(spans, masked_samples(observations, names).astype(float)) == 0
    reach = 1.001 * np.linalg.norm([np.diff(e).max() / 2 for e in edges])
    middles = grid_points([*map(midpoints, edges)])
    far, _ = far_from(data.sites(observations.reference) / reach, middles / reach)
    return ~far.reshape([len(e) - 1 for e in edges])


def _spanned(x: Array, edges: Array) -> Array:
    """For each cell, a 1 at the samples in it, and at the nearest beyond each of its ends."""
    slack = 1e-6 * np.diff(x).min()
    first = np.searchsorted(x, edges[:-1] + slack) - 1
    last = np.searchsorted(x, edges[1:] - slack)
    index = np.arange(len(x))
    return ((index >= first[:, None]) & (index <= last[:, None])).astype(float)


def nodes_on(domain: Domain, boundaries: Sequence[str]) -> Mask | None:
    """Which nodes lie on these boundaries; None if no rank has any. Collective.

    The rim is whatever part of the boundary has no other name.
    """
    topology, tags = domain.mesh.topology, domain.facet_tags
    topology.create_connectivity(domain.dim - 1, domain.dim)
    facets = tags.indices[np.isin(tags.values, [domain.boundaries.get(b, -1) for b in boundaries])]
    if RIM in boundaries:
        named = tags.indices[np.isin(tags.values, list(domain.boundaries.values()))]
        unnamed = np.setdiff1d(dolfinx.mesh.exterior_facet_indices(topology), named)
        facets = np.union1d(facets, unnamed).astype(np.int32)
    marked = np.zeros(len(domain.points), dtype=bool)
    marked[dolfinx.fem.locate_dofs_topological(domain.space, domain.dim - 1, facets)] = True
    return marked if domain.comm.allreduce(int(marked.sum())) else None
