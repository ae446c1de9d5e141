"""Write a simulation as a grid file, as XDMF and HDF5 for ParaView, or as a table."""

import csv
import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # isort: skip
import dolfinx
import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.atomic import PathLike, check_writable, replacing
from vsi_fenicsx.core.errors import ComputationError, InputError
from vsi_fenicsx.core.parallel import WORLD, on_root, together
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.data.snapshots import AXES, Snapshots


def check_output(path: PathLike, like: Snapshots | None) -> None:
    """Refuse a path that `write_output` could not write for such data, or a grid. Collective."""
    target = Path(path)
    comm = like.comm if like else WORLD
    allowed = [".npz", ".h5", ".hdf5", ".xdmf"]
    if like and not like.axes:
        allowed = [".xdmf" if like.domain else ".csv"]
    on_root(lambda: check_writable(target), comm)
    if target.suffix.lower() not in allowed:
        raise InputError(f"Cannot write {target}: for this data, end it in {' or '.join(allowed)}.")
    if target.suffix.lower() == ".xdmf":
        if ":" in target.name:
            raise InputError(f"Cannot write {target}: XDMF allows no colon in a file's name.")
        on_root(lambda: check_writable(target.with_suffix(".h5")), comm)


def write_output(data: Snapshots, path: PathLike, comm: MPI.Comm) -> None:
    """Write `data` in the format that the suffix names. Collective."""
    if data.is_scattered:
        on_root(lambda: _write_table(data, path), comm)
    elif Path(path).suffix.lower() != ".xdmf":
        from vsi_fenicsx.data.writing import save

        save(data, path)
    else:
        write_xdmf(data if data.domain else _on_mesh(data, comm), Path(path))


def _write_table(data: Snapshots, path: PathLike) -> None:
    # A spreadsheet would run a heading that starts like a formula.
    names = [f"'{name}" if name.startswith(tuple("=+-@\t\r")) else name for name in data.names]
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file)
        table.writerow(["t", *AXES[: data.dim], *names])
        for i, time in enumerate(data.times):
            points = data.sites(i)
            columns = [np.full(len(points), time), points, *(data.read(n, i) for n in data.names)]
            table.writerows(np.column_stack(columns).tolist())


def _on_mesh(data: Snapshots, comm: MPI.Comm) -> MeshSnapshots:
    domain = grid_domain(data.axes, 1, comm)
    nodes = domain.lattice_indices(data.axes)

    def at_nodes(name: str) -> Callable[[int], Array]:
        return lambda frame: data.read(name, frame)[nodes]

    empty = MeshSnapshots(times=data.times, domain=domain, fields={})
    return empty.computed({name: at_nodes(name) for name in data.names})


def write_xdmf(data: Snapshots, path: Path) -> None:
    """Write `path`, and its arrays beside it as .h5, at the mesh's own nodes. Collective."""
    assert data.domain
    domain, mesh = data.domain, data.domain.mesh
    scratch = path.with_name(f".{path.name}.part")
    source = dolfinx.fem.Function(domain.space)
    # XDMF holds a value for each node of the geometry.
    degree = mesh.ufl_domain().ufl_coordinate_element().degree
    target = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))
    nodes = target.function_space.dofmap.index_map.size_global
    try:
        on_root(lambda: _prepare(scratch, nodes * (8 * len(data.times) * len(data.names) + 128)))
        with dolfinx.io.XDMFFile(domain.comm, scratch / path.name, "w") as file:
            file.write_mesh(mesh)
            mesh.topology.create_connectivity(domain.dim - 1, domain.dim)
            file.write_meshtags(domain.facet_tags, mesh.geometry)
            file.write_information("tag_names", json.dumps(dict(domain.boundaries)))
            for frame, time in enumerate(data.times):
                for name in data.names:
                    with together(domain.comm):
                        source.x.array[:] = data.read(name, frame)
                    target.interpolate(source)
                    target.name = name
                    file.write_function(target, float(time))
        on_root(lambda: _publish(scratch, path), domain.comm)
    except (RuntimeError, OSError) as error:
        raise ComputationError(
            f"Writing {path} failed: {str(error).rstrip('.')}. Free some space or choose another "
            "folder."
        ) from None
    finally:
        if domain.comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


def _prepare(scratch: Path, size: int) -> None:
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    # HDF5 recovers badly from a failed write, so first see whether the space is there.
    with (scratch / "room").open("wb") as room:
        room.truncate(size)
    (scratch / "room").unlink()
    if shutil.disk_usage(scratch).free < size + 2**18:
        raise ComputationError("there is no room for it")


def _publish(scratch: Path, path: Path) -> None:
    arrays = path.with_suffix(".h5")
    for name in (arrays.name, path.name):
        with (scratch / name).open("rb") as written:
            os.fsync(written.fileno())
    path.unlink(missing_ok=True)  # an old index must never describe new arrays
    (scratch / arrays.name).replace(arrays)
    (scratch / path.name).replace(path)
