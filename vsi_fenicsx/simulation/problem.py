"""An initial-value problem, less its equations: a domain, its conditions and a start."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.domain import Domain
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import AXES, GridSnapshots, Snapshots
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.system import Conditions

FROM_DATA = ("dirichlet", "unknown")
KINDS = ("natural", "periodic", *FROM_DATA)
RIM = "rim"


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
        columns = {name: [values[:, i] for _, values in frames] for i, name in enumerate(names)}
        about = {"times": times, "source": "the simulation", "notes": self.notes}
        if self.lattice is None:
            return MeshSnapshots(domain=self.domain, fields=columns, **about)  # type: ignore[arg-type]
        fields = {name: np.empty((len(times), *map(len, self.axes))) for name in names}
        for name, series in columns.items():
            for i, nodal in enumerate(series):
                fields[name][i] = self.lattice.on_grid(nodal, self.axes)
        return GridSnapshots(axes=self.axes, fields=fields, **about)  # type: ignore[arg-type]


def boundary_kinds(
    names: Sequence[str],
    recorded: Mapping[str, str],
    chosen: str | Mapping[str, str] | None,
    rim: str = "dirichlet",
) -> dict[str, str]:
    """The kind of each boundary: as chosen, or else as a result recorded, or else natural.

    A key of `chosen` is a boundary, an axis or "all". A string is the kind of all. The rim, of
    the kind `rim` unless it is chosen by name, is the part of the boundary that has no other name.
    """
    kinds = {RIM: rim} | {name: recorded.get(name, "natural") for name in names}
    choices = {"all": chosen} if isinstance(chosen, str) else dict(chosen or {})
    if everywhere := choices.pop("all", None):
        kinds |= dict.fromkeys(names, everywhere)
    if everywhere in FROM_DATA or (names and all(kinds[name] in FROM_DATA for name in names)):
        kinds[RIM] = "dirichlet"
    for key, kind in choices.items():
        group = [key + "min", key + "max"] if key in AXES else [key]
        if not set(group) <= set(kinds):
            raise InputError(f"There is no boundary {key!r}. Choose from {', '.join(kinds)}.")
        kinds |= dict.fromkeys(group, kind)
    for name, kind in kinds.items():
        if kind not in KINDS:
            raise InputError(f"The boundary {name} cannot be {kind!r}. Choose {', '.join(KINDS)}.")
    return kinds


def periodic_axes(kinds: Mapping[str, str]) -> tuple[int, ...]:
    """The axes whose two sides are both periodic."""
    periodic = {name for name, kind in kinds.items() if kind == "periodic"}
    axes = tuple(i for i, a in enumerate(AXES) if {a + "min", a + "max"} <= periodic)
    single = periodic - {AXES[i] + end for i in axes for end in ("min", "max")}
    if single:
        raise InputError(
            f"The boundary {min(single)} cannot be periodic by itself. Make both sides of an axis "
            "periodic, as in --boundary x=periodic."
        )
    return axes


def from_data(kinds: Mapping[str, str]) -> list[str]:
    """The boundaries that take their values from the data."""
    return [name for name, kind in kinds.items() if kind in FROM_DATA]
