"""Finite-element data from a time loop and from the files that DOLFINx writes."""

import json
from pathlib import Path

from mpi4py import MPI  # isort: skip
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem import Function, functionspace
from dolfinx.io import vtkhdf
from dolfinx.mesh import CellType

import vsi_fenicsx as vsi

SAMPLES = Path(__file__).parents[1] / "samples"
COMM = MPI.COMM_WORLD
TIMES = (0.0, 0.1, 0.25)


def exact(t, x, degree=1):
    return t + sum((i + 1) * coordinate for i, coordinate in enumerate(x)) ** degree


def assert_exact(data, name="u", degree=1, scale=1):
    np.testing.assert_array_equal(data.times, TIMES)
    for frame, t in enumerate(TIMES):
        expected = scale * exact(t, data.domain.points.T, degree)
        np.testing.assert_allclose(data.read(name, frame), expected, atol=1e-10)


def box(cell):
    if cell == "interval":
        return dolfinx.mesh.create_unit_interval(COMM, 5)
    if cell in ("triangle", "quadrilateral"):
        return dolfinx.mesh.create_unit_square(COMM, 3, 2, CellType[cell])
    return dolfinx.mesh.create_unit_cube(COMM, 2, 1, 2, CellType[cell])


def plate():
    """The unit square in 8 by 8 cells, with a hole of 1 by 2 cells and another of 2 by 2."""
    holes = {(1, 4), (1, 5), (4, 1), (4, 2), (5, 1), (5, 2)}
    corners = [9 * i + j for i in range(8) for j in range(8) if (i, j) not in holes]
    cells = np.array(corners)[:, None] + [0, 9, 1, 10]
    points = np.mgrid[:9, :9].reshape(2, -1).T / 8
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    keep = slice(None if COMM.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(COMM, cells[keep], element, points[keep])


def tag_left(mesh, value=7, name="walls"):
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 1e-9)
    tags = dolfinx.mesh.meshtags(mesh, dim - 1, np.sort(facets), value)
    tags.name = name
    return tags


def series(mesh, degree=1):
    u = Function(functionspace(mesh, ("Lagrange", degree)), name="u")
    for t in TIMES:
        u.interpolate(lambda x, t=t: exact(t, x, degree))
        yield t, u


def write_xdmf(path, mesh, *tags):
    with dolfinx.io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(mesh)
        for each in tags:
            file.write_meshtags(each, mesh.geometry)
        for t, u in series(mesh, mesh.geometry.cmaps[0].degree):
            file.write_function(u, t)


def write_pvd(path, mesh, degree=1):
    with dolfinx.io.VTKFile(COMM, path, "w") as file:
        for t, u in series(mesh, degree):
            file.write_function(u, t)


def facet_counts(data):
    tags = data.domain.facet_tags
    return {
        name: COMM.allreduce(len(tags.find(tag))) for name, tag in data.domain.boundaries.items()
    }


CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


@pytest.mark.parametrize("cell", CELLS)
def test_xdmf(tmp_path, cell):
    mesh = box(cell)
    write_xdmf(tmp_path / "a.xdmf", mesh, tag_left(mesh))
    data = vsi.load(tmp_path / "a.xdmf")
    assert_exact(data)
    assert data.boundaries == ("7", "xmax", "ymin", "ymax", "zmin", "zmax")[: 2 * data.dim]


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_pvd(tmp_path, cell, degree):
    write_pvd(tmp_path / "a.pvd", box(cell), degree)
    data = vsi.load(tmp_path / "a.pvd")
    assert_exact(data, degree=degree)
    assert (data.domain.degree, data.domain.mesh.geometry.cmaps[0].degree) == (degree, 1)


@pytest.mark.parametrize(("name", "write"), [("a.xdmf", write_xdmf), ("a.pvd", write_pvd)])
def test_curved_cells_stay_curved(tmp_path, name, write):
    corners, edges = [[0, 0], [1, 0], [0, 1], [-1, 0]], [[0.7, 0.7], [0, 0.5], [0.5, 0]]
    points = np.array([*corners, *edges, [-0.7, 0.7], [-0.5, 0]])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    cells = np.array([[0, 1, 2, 4, 5, 6], [0, 2, 3, 7, 8, 5]])
    mesh = dolfinx.mesh.create_mesh(COMM, cells, element, points)
    write(tmp_path / name, mesh, *([2] if write is write_pvd else []))
    data = vsi.load(tmp_path / name)
    assert_exact(data, degree=2)
    assert sorted(data.domain.points.round(9).tolist()) == sorted(points.tolist())
    assert facet_counts(data) == {"ymin": 2, "boundary1": 2}


@pytest.mark.parametrize("encoding", ["inline", "inline_zlib", "appended", "raw_lzma"])
def test_files_written_by_vtk(encoding):
    data = vsi.load(SAMPLES / f"vtk_{encoding}.vtu")
    np.testing.assert_allclose(data.read("u", 0), exact(0, data.domain.points.T), atol=1e-12)
    assert len(data.domain.points) == 6


def test_choosing_facet_tags(tmp_path):
    mesh, path = box("triangle"), tmp_path / "a.xdmf"
    write_xdmf(path, mesh, tag_left(mesh), tag_left(mesh, 9, "other"))
    with pytest.raises(vsi.InputError, match="'walls', 'other'.*--facet-tags"):
        vsi.load(path)
    assert facet_counts(vsi.load(path, facet_tags="other"))["9"] == 2
    assert vsi.load(path, facet_tags="none").boundaries[0] == "xmin"
    write_xdmf(tmp_path / "tags.xdmf", mesh, tag_left(mesh, 3))
    write_pvd(tmp_path / "a.pvd", mesh, 2)
    for series_file in (path, tmp_path / "a.pvd"):
        assert facet_counts(vsi.load(series_file, facet_tags=tmp_path / "tags.xdmf"))["3"] == 2


def test_tags_are_named_by_the_file_or_by_an_option(tmp_path):
    mesh, path = box("triangle"), tmp_path / "a.xdmf"
    write_xdmf(path, mesh, tag_left(mesh))
    with dolfinx.io.XDMFFile(COMM, path, "a") as file:
        file.write_information("tag_names", json.dumps({"inlet": 7}))
    assert facet_counts(vsi.load(path))["inlet"] == 2
    assert vsi.load(path, tag_names="wall=7").boundaries[0] == "wall"


def test_faulty_mesh_files(tmp_path):
    mesh = box("triangle")
    write_xdmf(tmp_path / "a.xdmf", mesh)
    with pytest.raises(vsi.InputError, match=r"\.xdmf file instead"):
        vsi.load(tmp_path / "a.h5")
    (tmp_path / "a.h5").unlink()
    with pytest.raises(vsi.InputError, match="needs the file a.h5"):
        vsi.load(tmp_path / "a.xdmf")
    with dolfinx.io.VTKFile(COMM, tmp_path / "b.pvd", "w") as file:
        jumping = Function(functionspace(mesh, ("DG", 1)))
        jumping.x.array[:] = np.arange(len(jumping.x.array))
        file.write_function(jumping, 0.0)
    with pytest.raises(vsi.InputError, match="discontinuous"):
        vsi.load(tmp_path / "b.pvd")
    with dolfinx.io.VTKFile(COMM, tmp_path / "c.pvd", "w") as file:
        for t, u in series(mesh):
            mesh.geometry.x[:] *= 2
            file.write_function(u, t)
    with pytest.raises(vsi.InputError, match="mesh changes"):
        vsi.load(tmp_path / "c.pvd").read("u", 1)


def test_recorder_takes_parts_of_mixed_and_blocked_functions():
    mesh = box("triangle")
    quadratic, linear = (basix.ufl.element("Lagrange", "triangle", k) for k in (2, 1))
    w = Function(functionspace(mesh, basix.ufl.mixed_element([quadratic, linear])))
    v = Function(functionspace(mesh, ("Lagrange", 1, (2,))))
    recorder = vsi.Recorder(facet_tags=tag_left(mesh), tag_names={"inlet": 7})
    for t in TIMES:
        w.sub(0).interpolate(lambda x, t=t: exact(t, x, 2))
        w.sub(1).interpolate(lambda x, t=t: 2 * exact(t, x))
        v.interpolate(lambda x, t=t: [3 * exact(t, x), 4 * exact(t, x)])
        recorder.add(t, a=w.sub(0), b=ufl.split(w)[1], v=v, **{"C 1": v.sub(1)})
    data = recorder.snapshots()
    assert_exact(data, "a", degree=2)
    for name, scale in {"b": 2, "v_0": 3, "v_1": 4, "C 1": 4}.items():
        assert_exact(data, name, scale=scale)
    assert facet_counts(data) == {"inlet": 2, "xmax": 2, "ymin": 3, "ymax": 3}


def test_recorder_refuses_what_it_cannot_keep():
    mesh, recorder = box("triangle"), vsi.Recorder()
    with pytest.raises(vsi.InputError, match="empty"):
        recorder.snapshots()
    u = Function(functionspace(mesh, ("Lagrange", 1)))
    recorder.add(0, u=u)
    for t, fields, message in [
        (0, {"u": u}, "rise"),
        (1, {"v": u}, "same fields"),
        (1, {"u": u.x.array}, "dolfinx.fem.Function"),
        (1, {"u": Function(functionspace(mesh, ("DG", 1)))}, "not continuous"),
        (1, {"u": Function(functionspace(box("triangle"), ("Lagrange", 1)))}, "one mesh"),
    ]:
        with pytest.raises(vsi.InputError, match=message):
            recorder.add(t, **fields)
    assert len(recorder) == 1
    with pytest.raises(vsi.InputError, match="own mesh"):
        vsi.Recorder(facet_tags=tag_left(box("triangle"))).add(0, u=u)
    with pytest.raises(vsi.InputError, match=r"are \[7\]"):
        vsi.Recorder(facet_tags=tag_left(mesh), tag_names={"inlet": 1}).add(0, u=u)


def write_bp(path, mesh, degree=1, policy="update"):
    writer = None
    for t, u in series(mesh, degree):
        writer = writer or dolfinx.io.VTXWriter(
            COMM, path, [u], mesh_policy=dolfinx.io.VTXMeshPolicy[policy]
        )
        writer.write(t)
    writer.close()


def write_vtkhdf(path, mesh):
    vtkhdf.write_mesh(path, mesh)
    points = mesh.geometry.x[: mesh.geometry.index_map().size_local]
    for t in TIMES:
        vtkhdf.write_point_data(path, mesh, exact(t, points.T), t)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(("degree", "policy"), [(1, "update"), (2, "reuse"), (3, "update")])
def test_adios2(tmp_path, cell, degree, policy):
    write_bp(tmp_path / "a.bp", box(cell), degree, policy)
    data = vsi.load(tmp_path / "a.bp")
    assert_exact(data, degree=degree)
    assert data.domain.degree == degree


@pytest.mark.parametrize("cell", CELLS)
def test_vtkhdf(tmp_path, cell):
    write_vtkhdf(tmp_path / "a.vtkhdf", box(cell))
    assert_exact(vsi.load(tmp_path / "a.vtkhdf"))


def write_cell_values(path, mesh):
    u = Function(functionspace(mesh, ("DG", 0)), name="u")
    if path.suffix == ".vtkhdf":
        vtkhdf.write_mesh(path, mesh)
    elif path.suffix == ".bp":
        file = dolfinx.io.VTXWriter(COMM, path, [u])
    else:
        file = (dolfinx.io.XDMFFile if path.suffix == ".xdmf" else dolfinx.io.VTKFile)(
            COMM, path, "w"
        )
    if path.suffix == ".xdmf":
        file.write_mesh(mesh)
    for t in TIMES:
        u.interpolate(lambda x, t=t: exact(t, x))
        if path.suffix == ".vtkhdf":
            vtkhdf.write_cell_data(path, mesh, u.x.array[: u.x.index_map.size_local], t)
        elif path.suffix == ".bp":
            file.write(t)
        else:
            file.write_function(u, t)
    if path.suffix != ".vtkhdf":
        file.close()


def assert_at_sites(data):
    for frame, t in enumerate(TIMES):
        found, expected = data.read("u", frame).ravel(), exact(t, data.sites(frame).T)
        np.testing.assert_allclose(found[~np.isnan(found)], expected[~np.isnan(found)], atol=1e-9)


@pytest.mark.parametrize("suffix", [".xdmf", ".pvd", ".bp", ".vtkhdf"])
def test_cell_values_are_a_grid_or_points_at_the_centres(tmp_path, suffix):
    write_cell_values(tmp_path / f"a{suffix}", plate())
    data = vsi.load(tmp_path / f"a{suffix}")
    assert_at_sites(data)
    assert np.isnan(data.read("u", 0)).sum() == 6 and data.read("u", 0).shape == (8, 8)
    write_cell_values(tmp_path / f"b{suffix}", box("triangle"))
    data = vsi.load(tmp_path / f"b{suffix}")
    assert_at_sites(data)
    assert data.is_scattered and len(data.sites(0)) == 12


def summarise(folder):
    """Record, write and read a plate with holes, and give what must not depend on the ranks."""
    mesh, recorder, summary = plate(), vsi.Recorder(), []
    for t, u in series(mesh, 2):
        recorder.add(t, u=u)
    write_xdmf(folder / "a.xdmf", mesh, tag_left(mesh))
    write_pvd(folder / "a.pvd", mesh, 2)
    write_bp(folder / "a.bp", mesh, 2)
    write_vtkhdf(folder / "a.vtkhdf", mesh)
    for suffix in (".pvd", ".bp", ".vtkhdf"):
        write_cell_values(folder / f"cells{suffix}", mesh)
        COMM.barrier()
        assert_at_sites(cells := vsi.load(folder / f"cells{suffix}"))
        assert np.isfinite(cells.read("u", 1)).sum() == 58
    files = [folder / f"a.{suffix}" for suffix in ("pvd", "xdmf", "bp", "vtkhdf")]
    for data in (recorder.snapshots(), *vsi.load_experiments(files)):
        assert_exact(data, degree=data.domain.degree)
        noisy = vsi.add_noise(data, relative=0.1, seed=3).read("u", 1)[: data.domain.owned]
        summary.append([facet_counts(data), round(COMM.allreduce(float(noisy @ noisy)), 8)])
    return summary


@pytest.mark.slow
def test_ranks_agree_and_holes_are_named_from_the_left(tmp_path, run_python):
    serial = summarise(tmp_path)
    rest = {"xmax": 8, "ymin": 8, "ymax": 8, "boundary1": 6, "boundary2": 8}
    names = ("xmin", "xmin", "7", "xmin", "xmin")
    assert [counts for counts, _ in serial] == [{name: 8, **rest} for name in names]
    (tmp_path / "three").mkdir()
    done = run_python(__file__, tmp_path / "three", ranks=3)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == serial
    pieces = vsi.load(tmp_path / "three" / "a.pvd")
    assert_exact(pieces, degree=2)
    assert facet_counts(pieces) == serial[1][0]


if __name__ == "__main__":
    import sys

    vsi.print(json.dumps(summarise(Path(sys.argv[1]))))
