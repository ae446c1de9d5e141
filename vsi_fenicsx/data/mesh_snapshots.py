"""Series of finite-element fields on any mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.data.domain import Domain
from vsi_fenicsx.data.snapshots import Snapshots


@dataclass(frozen=True, kw_only=True, eq=False)
class MeshSnapshots(Snapshots):
    """Nodal values in `domain.space`. Each rank holds its own nodes and its ghosts."""

    domain: Domain
    fields: Mapping[str, Sequence[Array]]

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return self.domain.dim

    @property
    def boundaries(self) -> tuple[str, ...]:
        """Names of the parts of the boundary."""
        return tuple(self.domain.boundaries)

    def read(self, name: str, frame: int) -> Array:
        """This rank's values of one field of one frame. Rank-local; do not modify it."""
        return self._checked(self.fields[name][frame], name, frame)
