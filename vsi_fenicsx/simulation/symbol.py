"""Tell from the linearised operator whether equations are ill-posed.

With its coefficients frozen at a point, the operator multiplies a wave exp(i k·x) by a matrix,
its symbol. If the wave's growth rate rises without bound with |k|, no solution depends
continuously on its start. The symbol is read off the weak form, so this holds for any term.
"""

from itertools import product
from typing import TYPE_CHECKING

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.form_cache import compiling
from vsi_fenicsx.data.domain import bounding_box
from vsi_fenicsx.library.facts import directions
from vsi_fenicsx.simulation.nodes import smallest_cell
from vsi_fenicsx.simulation.system import System

if TYPE_CHECKING:
    from vsi_fenicsx.simulation.stepping import State

_SAMPLES = 400
# Multiples of the mesh's highest wavenumber at which growth rates are compared.
_SHORT, _SHORTER = 100, 1000
# Degenerate diffusion turns slightly negative wherever a field undershoots zero. So a share of
# the points must have a growth rate that is a fair part of the largest rate of either sign.
_SHARE, _STRENGTH = 0.02, 0.05


class IllPosedError(ComputationError):
    """Ever shorter waves grow ever faster."""


class Symbol:
    """The symbol of a system at the middles of a sample of its cells. Collective."""

    def __init__(self, system: System) -> None:
        self._system, domain = system, system.domain
        mesh, width = domain.mesh, len(system.components)
        jacobian = expand_derivatives(ufl.derivative(system.residual, system.state))
        integrand = sum(integral.integrand() for integral in jacobian.integrals_by_type("cell"))
        # The derivatives of the test and of the trial function become constants, by order.
        present, replacements = set(unique_pre_traversal(integrand)), {}
        self._jets: list[list[dolfinx.fem.Constant]] = []
        for derivative in jacobian.arguments():
            self._jets.append([])
            while derivative in present:
                jet = dolfinx.fem.Constant(mesh, np.zeros(derivative.ufl_shape))
                self._jets[-1].append(jet)
                replacements[derivative] = jet
                derivative = ufl.grad(derivative)
        middle = dolfinx.fem.functionspace(mesh, ("DG", 0)).element.interpolation_points
        with compiling(domain.comm) as options:
            self._integrand = dolfinx.fem.Expression(
                ufl.replace(integrand, replacements), middle, comm=domain.comm, jit_options=options
            )
        cells = mesh.topology.index_map(domain.dim)
        local = np.arange(cells.size_local, dtype=np.int32)
        low, high = bounding_box(domain.mesh)
        middles = dolfinx.mesh.compute_midpoints(mesh, domain.dim, local)[:, : domain.dim]
        # A scramble of the position picks the same cells on any number of ranks.
        scramble = ((middles - low) / (high - low)) @ (1e4 * np.sqrt([2, 3, 5][: domain.dim])) % 1
        self._cells = local[scramble < _SAMPLES / cells.size_global]
        self._wavenumber, self._width = np.pi * domain.degree / smallest_cell(domain), width

    def check(self, state: "State") -> None:
        """Raise `IllPosedError` if the equations are ill-posed at `state`. Collective."""
        system = self._system
        system.put(system.state, state.values)
        system.move_to(state.time)
        for direction in directions(system.domain.dim):
            parts = self._parts(direction)
            slow, fast = (self._growth(parts, self._wavenumber * k) for k in (_SHORT, _SHORTER))
            strong = fast > _STRENGTH * np.abs(fast).max(initial=0.0)
            unbounded = strong & (fast > 2.5 * slow)
            if unbounded.sum() > _SHARE * len(fast):
                raise IllPosedError(
                    f"The equations are ill-posed at t = {state.time:.6g}: in "
                    f"{unbounded.mean():.0%} of the domain, ever shorter waves grow ever faster, "
                    "as in backward diffusion with nothing to stop it. Check the sign of the "
                    "highest derivative, or add a term that damps them, such as a negative bilap."
                )

    def mean_coefficients(self) -> Array:
        """At the system's state, the matrix of w u, then of ∂w ∂u along each axis. Collective.

        A field's row is that of its rate, and an auxiliary field's is that of its definition.
        """
        domain = self._system.domain
        axes = np.eye(domain.dim)
        parts = [self._part(axes[0], 0, 0), *(self._part(axis, 1, 1) for axis in axes)]
        return domain.comm.allreduce(np.sum(parts, axis=1)) / domain.comm.allreduce(len(parts[0]))

    def _parts(self, direction: Array) -> dict[tuple[int, int], Array]:
        orders = product(*(range(len(jets)) for jets in self._jets))
        return {(p, q): self._part(direction, p, q) for p, q in orders}

    def _part(self, direction: Array, p: int, q: int) -> Array:
        """The (cell, row, column) coefficients of test and trial derivatives of these orders."""
        system, (tests, trials) = self._system, self._jets
        part = np.zeros((len(self._cells), self._width, self._width))
        if p >= len(tests) or q >= len(trials):
            return part
        # A huge weight leaves the rate alone in a field's row, in any units.
        weight, system.weight.value = float(system.weight.value), 2.0**200
        for i, j in product(range(self._width), repeat=2):
            tests[p].value[i], trials[q].value[j] = _power(direction, p), _power(direction, q)
            values = self._integrand.eval(system.domain.mesh, self._cells).ravel()
            part[:, i, j] = values * (-(2.0**-200) if i < len(system.names) else 1)
            tests[p].value[i] = trials[q].value[j] = 0
        system.weight.value = weight
        return part

    def _growth(self, parts: dict[tuple[int, int], Array], k: float) -> Array:
        """The largest growth rate at each sampled cell of all ranks. Collective."""
        n = len(self._system.names)
        matrix = sum((-1j * k) ** p * (1j * k) ** q * part for (p, q), part in parts.items())
        assert isinstance(matrix, np.ndarray)
        # Each auxiliary field's row gives it in terms of the fields.
        symbol = matrix[:, :n, :n] - matrix[:, :n, n:] @ np.linalg.solve(
            matrix[:, n:, n:], matrix[:, n:, :n]
        )
        rates = np.linalg.eigvals(np.nan_to_num(symbol, nan=0, posinf=0, neginf=0))
        growth = rates.real.max(axis=1)
        growth[np.abs(growth) < 1e-13 * np.abs(rates).max(axis=1)] = 0
        return np.concatenate(self._system.domain.comm.allgather(growth))


def _power(direction: Array, order: int) -> Array:
    tensor = np.ones(())
    for _ in range(order):
        tensor = np.multiply.outer(tensor, direction)
    return tensor
