"""An initial-value problem, less its equations: a domain, its conditions and a start."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from vsi_fenicsx.core.arguments import require_choice
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.data.domain import RIM, Domain
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import GridSnapshots, Snapshots
from vsi_fenicsx.library.terms import is_rate
from vsi_fenicsx.model.boundaries import FROM_DATA, KINDS, chosen_kinds, recorded_kinds
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.nodes import global_numbers
from vsi_fenicsx.simulation.system import Conditions


@dataclass(frozen=True)
class InitialValueProblem:
    """Everything but the equations.

    Attributes:
        start: Each field at the domain's nodes.
        lattice: The nodes' grid, if they have one.
        axes: The grid of the output. Without one, the output stays on the mesh.
        notes: What was assumed, for the user.
    """

    domain: Domain
    conditions: Conditions
    start: Mapping[str, Array]
    lattice: Lattice | None = None
    axes: tuple[Array, ...] = ()
    notes: tuple[str, ...] = ()

    def snapshots(self, names: Sequence[str], frames: Sequence[tuple[float, Array]]) -> Snapshots:
        """Snapshots of (time, values) frames that have a column for each name. Collective."""
        times = np.array([time for time, _ in frames])
        columns = {
            name: [values[:, i] for _, values in frames]
            for i, name in enumerate(names)
            if not is_rate(name)
        }
        about = {"times": times, "source": "the simulation", "notes": self.notes}
        if self.lattice is None:
            return MeshSnapshots(domain=self.domain, fields=columns, **about)  # type: ignore[arg-type]
        fields = {name: np.empty((len(times), *map(len, self.axes))) for name in columns}
        for name, series in columns.items():
            for i, nodal in enumerate(series):
                fields[name][i] = self.lattice.on_grid(nodal, self.axes)
        return GridSnapshots(axes=self.axes, fields=fields, **about)  # type: ignore[arg-type]

    def stored_snapshots(
        self, names: Sequence[str], times: Sequence[float], read: Callable[[int], Array]
    ) -> Snapshots:
        """Snapshots that call `read` for a frame's rows at all ranks' nodes. Collective."""
        about = {"times": np.array(times), "source": "the simulation", "notes": self.notes}
        data: Snapshots
        pick: Callable[[Array], Array]
        if self.lattice is None:
            data = MeshSnapshots(domain=self.domain, fields={}, **about)  # type: ignore[arg-type]
            pick = itemgetter(global_numbers(self.domain))
        else:
            data = GridSnapshots(axes=self.axes, fields={}, **about)  # type: ignore[arg-type]
            pick = self.lattice.sampler(self.axes)

        def column(i: int) -> Callable[[int], Array]:
            return lambda frame: pick(read(frame)[:, i])

        return data.computed({n: column(i) for i, n in enumerate(names) if not is_rate(n)})


def boundary_kinds(
    names: Sequence[str],
    recorded: Mapping[str, str],
    chosen: str | Mapping[str, str],
    rim: str = "dirichlet",
) -> dict[str, str]:
    """The kind of each boundary: as chosen, or else as a result recorded, or else natural.

    The rim is of the kind `rim`, unless it is chosen by name or all else follows the data.
    """
    kinds = dict.fromkeys(names, "natural") | recorded_kinds(recorded, names, chosen, [RIM])
    kinds |= chosen_kinds(chosen, names, [RIM])
    for name, kind in kinds.items():
        require_choice(f"kind of {name}", kind, KINDS)
    follows = all(kinds[name] in FROM_DATA for name in names)
    return {RIM: "dirichlet" if follows else rim} | kinds
