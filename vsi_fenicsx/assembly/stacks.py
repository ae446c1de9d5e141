"""Assemble and test a stack of frames: one by one, or all at once on copies of a short line."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

from mpi4py import MPI  # isort: skip  # noqa: F401
import dolfinx
import numpy as np

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.wide_tests import Restriction
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.library.terms import root_field

SHORT_LINE = 2000  # nodes; on more, Python's share of a frame's time is small
_NODES = 20_000  # in all copies, which then stay in cache


class Loader(Protocol):
    """Puts a frame's arrays into a form, linearly."""

    quadrature: Any

    def load(self, form: FusedForm, values: Mapping[str, Array]) -> None: ...


class OneByOne:
    """The form on its own mesh. Collective.

    Attributes:
        capacity: The most frames in a stack.
    """

    def __init__(self, source: Loader, form: FusedForm, restriction: Restriction) -> None:
        self.source, self.form, self.restriction, self.capacity = source, form, restriction, 1

    def __call__(self, stack: Mapping[str, Array], times: Array) -> Array:
        """The tested columns, as (frames, tests, columns)."""
        self.form.time.value = times[0]
        self.source.load(self.form, {name: values[0] for name, values in stack.items()})
        return self.restriction(self.form.assemble())[None]


class AllAtOnce(OneByOne):
    """A copy of a line's mesh for each frame, on one rank. A call costs more than so few cells."""

    def __init__(
        self,
        source: Loader,
        form: FusedForm,
        restriction: Restriction,
        fields: Sequence[str],
        frames: int,
    ) -> None:
        super().__init__(source, form, restriction)
        line = form.domain
        stacks = -(-frames * len(line.points) // _NODES)
        self.capacity = -(-frames // stacks)
        vertices = np.unique(line.mesh.geometry.x[:, 0])
        copies = grid_domain([vertices], line.degree, line.comm, copies=self.capacity)
        self._copy, cell = np.divmod(copies.mesh.topology.original_cell_index, len(vertices) - 1)
        own = line.space.dofmap.list[np.argsort(line.mesh.topology.original_cell_index)]
        self._nodes = np.zeros((len(line.points), self.capacity), dtype=np.intp)
        self._nodes[own[cell], self._copy[:, None]] = copies.space.dofmap.list
        self._clock = dolfinx.fem.Function(dolfinx.fem.functionspace(copies.mesh, ("DG", 0)))
        copies = replace(copies, radial=line.radial)
        self._stacked = FusedForm(copies, fields, form.terms, source.quadrature, self._clock)
        self._loads: dict[Any, Array] = {}

    def __call__(self, stack: Mapping[str, Array], times: Array) -> Array:
        """The tested columns, as (frames, tests, columns)."""
        self._loads = self._loads or self._load_matrices(stack)
        frames = np.minimum(np.arange(self.capacity), len(times) - 1)
        for key, function in (self._stacked.fields | self._stacked.auxiliaries).items():
            function.x.array[self._nodes] = self._loads[key] @ stack[root_field(key)][frames].T
        self._clock.x.array[self._clock.function_space.dofmap.list[:, 0]] = times[frames][
            self._copy
        ]
        at_nodes = np.empty(self._nodes.size)
        at_nodes[self._nodes] = times[frames]
        rows = self._stacked.assemble(at_nodes)[self._nodes[:, : len(times)]]
        tested = self.restriction(rows.reshape(len(rows), -1))
        return tested.reshape(-1, *rows.shape[1:]).swapaxes(0, 1)

    def _load_matrices(self, stack: Mapping[str, Array]) -> dict[Any, Array]:
        """What the source makes of each unit vector, for each field and auxiliary field."""
        functions: dict[Any, Any] = self.form.fields | self.form.auxiliaries
        columns: dict[Any, list[Array]] = {key: [] for key in functions}
        for unit in np.eye(next(iter(stack.values())).shape[1]):
            self.source.load(self.form, dict.fromkeys(stack, unit))
            for key, function in functions.items():
                columns[key].append(function.x.array.copy())
        return {key: np.transpose(each) for key, each in columns.items()}
