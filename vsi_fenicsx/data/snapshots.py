"""Series of samples, as every reader delivers them. Grids, points and meshes share an interface."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from vsi_fenicsx.core.arrays import Array, grid_points
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import WORLD, shared_out
from vsi_fenicsx.data.frames import ComputedFrames, ComputedSequence

if TYPE_CHECKING:
    from vsi_fenicsx.data.domain import Domain

AXES = ("x", "y", "z")


def side_names(dim: int) -> tuple[str, ...]:
    """The sides of a box: xmin, xmax, ymin and so on."""
    return tuple(axis + end for axis in AXES[:dim] for end in ("min", "max"))


class Frames(Protocol):
    """A (t, x[, y[, z]]) array that may live in a file. It is indexed as [frame, slice of x]."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: Any) -> Any: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Snapshots:
    """One experiment: named scalar fields at increasing times. NaN marks a gap.

    Attributes:
        source: Where it came from, for messages.
        notes: What a reader inferred or changed.
        axes: The grid that the samples lie on, if there is one.
        domain: The finite-element space that they lie in, if there is one.
        units: Of t, x, y, z and the fields, where the file gives them.
        epoch: The date from which the times count, where the file gives one.
        stored_as: The order of a stored frame's axes, in capitals for those that descend.
        sensor_names: The columns of a table that was read with `positions`, in order of rising x.
        labels: What tells it from other experiments, such as its dose: a number or text by name.
        is_local: Whether one rank works on it alone, as on a study's experiments.
    """

    times: Array
    fields: Mapping[str, Any]
    source: str = "the data"
    notes: tuple[str, ...] = ()
    axes: tuple[Array, ...] = ()
    domain: "Domain | None" = None
    units: Mapping[str, str] = field(default_factory=dict)
    epoch: str = ""
    stored_as: str = ""
    sensor_names: tuple[str, ...] = ()
    labels: Mapping[str, float | str] = field(default_factory=dict)
    is_local: bool = False

    def __getitem__(self, name: str) -> Array:
        """A whole field as (t, x[, y[, z]]), or else as (t, point); or a coordinate. Collective."""
        from vsi_fenicsx.data.exporting import whole_array

        return whole_array(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def to_xarray(self) -> Any:
        """All the samples as an xarray Dataset, with their units and labels. Collective."""
        from vsi_fenicsx.data.exporting import to_dataset

        return to_dataset(self)

    def labelled(self, **labels: float | str) -> Self:
        """The same with further labels, as in `data.labelled(dose=3)`."""
        return replace(self, labels={**self.labels, **labels})

    @property
    def names(self) -> tuple[str, ...]:
        """The fields, in order."""
        return tuple(self.fields)

    @property
    def dim(self) -> int:
        """The number of space dimensions."""
        return len(self.axes)

    @property
    def boundaries(self) -> tuple[str, ...]:
        """Names of the parts of the boundary."""
        return tuple(self.tags)

    @property
    def tags(self) -> Mapping[str, int]:
        """The number that each part of the boundary has in a form."""
        return {name: i for i, name in enumerate(side_names(self.dim), 1)}

    @property
    def comm(self) -> MPI.Comm:
        """The ranks that hold the data."""
        return MPI.COMM_SELF if self.is_local else WORLD

    @property
    def is_scattered(self) -> bool:
        """Whether the samples have neither a grid nor a mesh, and so may move between frames."""
        return not (self.axes or self.domain)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The lowest and the highest corner around all samples. Collective."""
        low, high = np.array([axis[[0, -1]] for axis in self.axes], dtype=float).T
        return low, high

    def read(self, name: str, frame: int, rows: slice = slice(None)) -> Array:
        """This rank's samples of one field of one frame. Rank-local; do not modify them.

        Args:
            rows: On a grid, the slab along x to read.
        """
        return self._stored(name, frame, rows).astype(np.float64, copy=False)

    def read_narrow(self, name: str, frame: int) -> NDArray[np.floating]:
        """As `read`, but in single precision where that is exact, which is quicker to look over."""
        stored = self._stored(name, frame, slice(None))
        return stored.astype(np.promote_types(stored.dtype, np.float32), copy=False)

    def _stored(self, name: str, frame: int, rows: slice) -> Any:
        samples = np.asarray(self.fields[name][(frame, rows) if self.axes else frame])
        if samples.dtype.kind not in "biuf" or samples.itemsize > 8:
            samples = samples.astype(np.float64)
        if samples.dtype.kind == "f" and np.isinf(samples).any():
            raise InputError(
                f"{self.source}: field {name!r} is infinite at t = {self.times[frame]:g}. "
                "Mark missing values with NaN."
            )
        return samples

    def sites(self, frame: int) -> Array:
        """Where those samples lie, as (n, dim)."""
        return grid_points(self.axes)

    def owned(self, values: Array) -> Array:
        """This rank's samples without those that another rank answers for."""
        return values

    def whole(self, values: Array) -> Array:
        """All ranks' samples, in an order that does not depend on their number. Collective."""
        return values

    def over_frames[R](self, work: Callable[[int], R], frames: Sequence[int]) -> list[list[R]]:
        """For each frame, what rank-local `work` gives on each part of it. Collective."""
        return [[found] for found in shared_out(work, frames, self.comm)]

    def boundary_places(self) -> list[Any]:
        """For each boundary, the index of the owned samples on it. Collective."""
        return [np.s_[:0]] * len(self.boundaries)

    def computed(self, fields: Mapping[str, Callable[[int], Array]]) -> Self:
        """With these fields made on demand, a frame at a time."""
        count, shape = len(self.times), tuple(map(len, self.axes))
        made = {
            name: ComputedFrames((count, *shape), make) if shape else ComputedSequence(count, make)
            for name, make in fields.items()
        }
        return replace(self, fields={**self.fields, **made})

    def layout(self) -> str:
        """How the samples are laid out, in a few words."""
        return f"{self.dim}-D grid"


@dataclass(frozen=True, kw_only=True, eq=False)
class GridSnapshots(Snapshots):
    """Samples on a tensor grid with increasing, possibly uneven, axes."""

    fields: Mapping[str, Frames]

    def boundary_places(self) -> list[Any]:
        return [(*[slice(None)] * axis, [end]) for axis in range(self.dim) for end in (0, -1)]


@dataclass(frozen=True)
class SummarisedPoints(ComputedSequence):
    """Each frame's points in a file, with what could otherwise be told only by reading them all."""

    box: tuple[Array, Array]
    layout: str


@dataclass(frozen=True, kw_only=True, eq=False)
class PointSnapshots(Snapshots):
    """Samples at scattered points: for each frame, (n, dim) points and n values of each field."""

    points: Sequence[Array]

    @property
    def dim(self) -> int:
        if isinstance(self.points, SummarisedPoints):
            return len(self.points.box[0])
        return self.points[0].shape[1]

    @cached_property
    def box(self) -> tuple[Array, Array]:
        if isinstance(self.points, SummarisedPoints):
            return self.points.box
        ends = np.array([[(x.min(), x.max()) for x in p.T] for p in self.points if len(p)])
        return ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)

    def sites(self, frame: int) -> Array:
        return self.points[frame]

    def layout(self) -> str:
        if isinstance(self.points, SummarisedPoints):
            return self.points.layout
        counts = sorted({len(cloud) for cloud in self.points})
        fixed = all(np.array_equal(cloud, self.points[0]) for cloud in self.points)
        count = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
        return f"{count} scattered points in {self.dim}-D, {'fixed' if fixed else 'changing'}"
