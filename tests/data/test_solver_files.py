"""The files of other solvers: VTK's kinds, patches, cell values, Exodus and repeated meshes."""

import json

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import netcdf_file
from vtkmodules import vtkCommonCore as core
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import vsi_fenicsx as vsi
from vsi_fenicsx.core.arrays import grid_points

TIMES = (0.5, 1.0, 2.5)
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])


def exact(t, points):
    return t + points @ [1, 10, 100][: points.shape[1]]


def assert_exact(data, times=TIMES, name="u", atol=1e-9):
    np.testing.assert_allclose(data.times, times)
    for frame, t in enumerate(TIMES):
        expected = exact(t, data.sites(frame))
        np.testing.assert_allclose(data.read(name, frame).ravel(), expected, atol=atol)


def attach(target, **arrays):
    for name, values in arrays.items():
        array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
        array.SetName(name)
        target.AddArray(array)


def vtk_points(points):
    found = core.vtkPoints()
    found.SetData(numpy_to_vtk(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), deep=True))
    return found


def unstructured(points, cells, code=None, **values):
    grid = model.vtkUnstructuredGrid()
    grid.SetPoints(vtk_points(points))
    for cell in cells:
        grid.InsertNextCell(code or {2: 3, 3: 5, 4: 9}.get(len(cell), 7), len(cell), list(cell))
    attach(grid.GetPointData(), **values)
    return grid


def write(path, data, binary=True):
    if path.suffix == ".vtk":
        writer = vtkIOLegacy.vtkDataSetWriter()
        writer.SetFileType(2 if binary else 1)
    else:
        writer = getattr(vtkIOXML, f"vtkXML{data.GetClassName()[3:]}Writer")()
        writer.SetDataMode(2 if binary else 0)
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    assert writer.Write()


def write_series(folder, make, suffix=".vtu"):
    for i, t in enumerate(TIMES):
        write(folder / f"s{i}{suffix}", make(t))
    rows = "".join(f'<DataSet timestep="{t}" file="s{i}{suffix}"/>' for i, t in enumerate(TIMES))
    (folder / "s.pvd").write_text(f"<VTKFile><Collection>{rows}</Collection></VTKFile>")
    return folder / "s.pvd"


def patches(corners, sizes=1):
    """Squares that each have their own four vertices."""
    points = (np.array(corners)[:, None] + SQUARE * np.reshape(sizes, (-1, 1, 1))).reshape(-1, 2)
    return points, np.arange(len(points)).reshape(-1, 4)


def structured(kind, axes):
    shape = list(map(len, axes))
    if kind == "i":
        data = model.vtkImageData()
        data.SetExtent(2, shape[0] + 1, 0, shape[1] - 1, 0, shape[2] - 1)
        steps = [np.diff(axis)[0] if len(axis) > 1 else 1 for axis in axes]
        data.SetSpacing(steps)
        data.SetOrigin(axes[0][0] - 2 * steps[0], axes[1][0], axes[2][0])
        return data
    data = model.vtkRectilinearGrid() if kind == "r" else model.vtkStructuredGrid()
    data.SetDimensions(shape)
    if kind == "s":
        data.SetPoints(vtk_points(grid_points(axes[::-1])[:, ::-1]))
    for name, axis in zip("XYZ", axes if kind == "r" else (), strict=False):
        getattr(data, f"Set{name}Coordinates")(numpy_to_vtk(axis, deep=True))
    return data


@given(
    kind=st.sampled_from("irs"),
    shape=st.tuples(*[st.sampled_from([1, 3, 4])] * 3).filter(lambda shape: max(shape) > 1),
    in_cells=st.booleans(),
    legacy=st.booleans(),
)
def test_structured_grids(tmp_path_factory, kind, shape, in_cells, legacy):
    axes = [1 + i + 0.25 * (i + 1) * np.arange(n) for i, n in enumerate(shape)]
    places = [(a[1:] + a[:-1]) / 2 if in_cells else a for a in axes if len(a) > 1]

    def make(t):
        data = structured(kind, axes)
        values = exact(t, grid_points(places[::-1])[:, ::-1])
        attach(data.GetCellData() if in_cells else data.GetPointData(), u=values)
        return data

    folder = tmp_path_factory.mktemp("grid")
    data = vsi.load(write_series(folder, make, ".vtk" if legacy else f".vt{kind}"))
    assert_exact(data)
    assert [axis.tolist() for axis in data.axes] == [axis.tolist() for axis in places]


def test_an_images_direction_and_invalid_points_are_heeded(tmp_path):
    def make(t, turn):
        image = structured("i", [np.arange(3.0), np.arange(4.0), np.zeros(1)])
        image.SetDirectionMatrix(*turn)
        points = np.array([image.GetPoint(i)[:2] for i in range(12)])
        attach(image.GetPointData(), u=exact(t, points))
        return image

    for turn in ([-1, 0, 0, 0, 1, 0, 0, 0, 1], [0.6, -0.8, 0, 0.8, 0.6, 0, 0, 0, 1]):
        assert_exact(vsi.load(write_series(tmp_path, lambda t, m=turn: make(t, m), ".vti")))
    image = make(0, np.eye(3).ravel())
    attach(image.GetPointData(), vtkValidPointMask=(np.arange(12) != 5).astype(np.int8))
    write(tmp_path / "a.vti", image)
    data = vsi.load(tmp_path / "a.vti", spacing=0.5)
    assert np.argwhere(np.isnan(data.read("u", 0))).tolist() == [[2, 1]]
    assert data.axes[0].tolist() == [0, 0.5, 1]


@given(seed=st.integers(0, 999), scale=st.sampled_from([1e-6, 0.37, 1e4]))
def test_patches_become_one_body(tmp_path_factory, seed, scale):
    rng = np.random.default_rng(seed)
    points, cells = patches(rng.permutation(grid_points([np.arange(4), np.arange(3)])))
    stored = (scale * points * (1 + 3e-8 * rng.normal(size=points.shape))).astype(np.float32)

    def make(t):
        values = exact(t, points).astype(np.float32)
        return unstructured(stored, cells, u=values, subdomain=np.repeat(np.arange(12.0), 4))

    data = vsi.load(write_series(tmp_path_factory.mktemp("patches"), make))
    assert (data.names, data.boundaries) == (("u",), ("xmin", "xmax", "ymin", "ymax"))
    assert len(data.sites(0)) == 20
    np.testing.assert_allclose(data.read("u", 2), exact(2.5, data.sites(2) / scale), rtol=1e-5)


def test_a_jump_in_any_frame_is_refused_and_a_slit_is_kept(tmp_path):
    points, cells = patches([[0, 0], [1, 0], [0, 1], [1, 1]])
    for i in range(7):
        write(tmp_path / f"a{i}.vtu", unstructured(points, cells, u=np.arange(16.0) * (i == 2)))
    with pytest.raises(vsi.InputError, match="'u' is discontinuous"):
        vsi.describe(vsi.load(tmp_path, frame_interval=1))
    points = np.vstack([grid_points([np.arange(3.0)] * 2), [0, 1]])
    cells = [[0, 3, 4, 1], [3, 6, 7, 4], [9, 4, 5, 2], [4, 7, 8, 5]]
    write(tmp_path / "slit.vtu", unstructured(points, cells, u=np.arange(10.0)))
    data = vsi.load(tmp_path / "slit.vtu")
    assert sorted(data.read("u", 0)) == list(range(10)) and "boundary1" in data.boundaries


def test_hanging_nodes_and_remeshing_give_points_and_no_false_boundary(tmp_path):
    coarse = patches([[0, 0], [2, 0]], 2)
    fine = patches([[0, 0], [2, 0], [3, 0], [2, 1], [3, 1]], [2, 1, 1, 1, 1])
    for meshes, counts in (([fine] * 3, 11), ([coarse, fine, coarse], 6)):

        def make(t, meshes=meshes):
            points, cells = meshes[TIMES.index(t)]
            return unstructured(points, cells, u=exact(t, points))

        data = vsi.load(write_series(tmp_path, make))
        assert data.domain is None and np.isfinite(data.read("u", 0)).sum() == counts
        for frame, t in enumerate(TIMES):
            assert (
                np.nanmax(np.abs(data.read("u", frame).ravel() - exact(t, data.sites(frame)))) == 0
            )


def test_mixed_cells_and_their_centroids(tmp_path):
    points = np.array([[0, 0], [3, 0], [1, 1], [0, 1], [3, 1], [3, 2], [1.5, 2], [0, 2.0]])
    cells = [[0, 1, 2, 3], [1, 4, 2], [3, 2, 4, 5, 6, 7], [0, 1]]
    data = vsi.load(
        write_series(tmp_path, lambda t: unstructured(points, cells, u=exact(t, points)))
    )
    assert_exact(data)
    assert data.boundaries == ("xmin", "xmax", "ymin", "ymax")
    centres = np.array([[13 / 12, 5 / 12], [7 / 3, 2 / 3], [1.5, 1.5], [9, 9]])

    def make(t):
        grid = unstructured(points, cells, node_id=np.arange(8))
        attach(grid.GetCellData(), u=exact(t, centres))
        return grid

    data = vsi.load(write_series(tmp_path, make))
    assert_exact(data)
    assert data.names == ("u",) and len(data.sites(0)) == 3


def test_particles_and_times_in_the_files(tmp_path):
    for i, t in enumerate(TIMES):
        points, cloud = np.random.default_rng(i).random((9 + i, 2)), model.vtkPolyData()
        cloud.SetPoints(vtk_points(points))
        attach(cloud.GetPointData(), u=exact(t, points))
        attach(cloud.GetFieldData(), TimeValue=np.array([t]))
        write(tmp_path / f"p{5 * i}.vtp", cloud)
    assert_exact(vsi.load(tmp_path))
    assert_exact(vsi.load(tmp_path, frame_interval=3), times=[0, 3, 6])
    files = [{"name": f"p{5 * i}.vtp", "time": 10 * i} for i in (2, 0, 1)]
    (tmp_path / "p.vtp.series").write_text(json.dumps({"files": files}))
    assert_exact(vsi.load(tmp_path), times=[0, 10, 20])


@pytest.mark.parametrize("name", ["a.vtu", "a.vti", "a.vtk"])
@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("share", [0.05, 0.5, 0.9])
def test_truncated_vtk_files_are_refused_in_one_message(tmp_path, capfd, name, binary, share):
    data = structured("i", [np.arange(30.0), np.arange(20.0), np.zeros(1)])
    if name == "a.vtu":
        data = unstructured(np.linspace(0, 1, 600)[:, None], np.arange(599)[:, None] + [0, 1])
    attach(data.GetPointData(), u=np.random.default_rng(0).random(600))
    write(path := tmp_path / name, data, binary)
    vsi.load(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(vsi.InputError, match=f"{name}.*cut short"):
        vsi.load(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("values", ["1 2 3 4 5", "1 2 1.0-100 4", "1 2,5 3 4", "1 2 3"])
def test_text_that_vtk_would_misread(tmp_path, values):
    extent = 'Extent="0 1 0 1 0 0"'
    text = f"""<VTKFile type="ImageData"><ImageData Whole{extent} Spacing="1 1 1"><Piece {extent}>
    <PointData><DataArray type="Float32" Name="u" format="ascii"> VALUES </DataArray></PointData>
    </Piece></ImageData></VTKFile>"""
    (path := tmp_path / "a.vti").write_text(text.replace("VALUES", "1 2 nan 4"), "utf-16")
    np.testing.assert_array_equal(vsi.load(path).read("u", 0), [[1, np.nan], [2, 4]])
    path.write_text(text.replace("VALUES", values))
    with pytest.raises(vsi.InputError, match="damaged"):
        vsi.load(path)


def write_exodus(path, blocks, points, times=TIMES, sides=(), in_cells=None):
    def text(*names):
        return np.array([list(name.ljust(8, "\0")) for name in names], "S1")

    arrays = {f"coord{a}": ("num_nodes", x) for a, x in zip("xyz", points.T, strict=False)}
    arrays |= {
        "time_whole": ("time_step", list(times)),
        "eb_prop1": ("num_el_blk", [5] * len(blocks)),
    }
    arrays["name_nod_var"] = (("num_nod_var", "len"), text("u"))
    arrays["vals_nod_var1"] = (("time_step", "num_nodes"), [exact(t, points) for t in times])
    for i, (kind, cells) in enumerate(blocks, 1):
        arrays[f"connect{i}"] = ((f"el{i}", f"per{i}"), np.add(cells, 1), {"elem_type": kind})
        if in_cells:
            centres = points[np.array(cells)].mean(axis=1)
            arrays["name_elem_var"] = (("num_elem_var", "len"), text(in_cells))
            arrays[f"vals_elem_var1eb{i}"] = (
                ("time_step", f"el{i}"),
                [exact(t, centres) for t in times],
            )
    for i, (_, elements, numbers) in enumerate(sides, 1):
        arrays |= {f"elem_ss{i}": (f"ss{i}", elements), f"side_ss{i}": (f"ss{i}", numbers)}
        arrays["ss_prop1"] = ("num_side_sets", np.arange(len(sides)))
        arrays["ss_names"] = (("num_side_sets", "len"), text(*(side[0] for side in sides)))

    with netcdf_file(path, "w") as file:
        dataset = xarray.Dataset(arrays)
        for name, size in dataset.sizes.items():
            file.createDimension(name, size)
        for name, array in dataset.items():
            kind = {"S": "c", "i": "i", "f": "d"}[array.dtype.kind]
            variable = file.createVariable(name, kind, array.dims)
            variable[:] = array.values
            variable._attributes.update(array.attrs)


def places(data, name):
    return data.sites(0)[data.domain.boundary_nodes(name)].mean(axis=0).round(9).tolist()


def test_exodus_blocks_side_sets_and_cell_values(tmp_path):
    points, path = grid_points([np.arange(3.0), np.arange(2.0)]), tmp_path / "a.e"
    blocks = [("QUAD4", [[0, 2, 3, 1]]), ("QUAD4", [[2, 4, 5, 3]])]
    sides = [
        ("floor", [1, 2], [1, 1]),
        ("", [2], [2]),
        ("inner", [1], [2]),
        ("two", [1, 2], [4, 2]),
    ]
    write_exodus(path, blocks, points, sides=sides, in_cells="c")
    data = vsi.load(path)
    assert_exact(data)
    found = {name: places(data, name) for name in data.boundaries}
    assert found == {"floor": [1, 0], "1": [2, 0.5], "two": [0, 0.5], "ymax": [1, 1]}
    assert vsi.load(path, fields="c").read("c", 0).tolist() == [6, 7]
    with pytest.raises(vsi.InputError, match="nodes and some in the cells"):
        vsi.load(path, fields="u,c")
    write_exodus(
        path, [("SHELL4", blocks[0][1] + blocks[1][1])], points, TIMES[:1], [("a", [2], [4])]
    )
    write_exodus(
        tmp_path / "a.e-s002", [("SHELL4", blocks[0][1] + blocks[1][1])], points, TIMES[1:]
    )
    assert_exact(data := vsi.load(path))
    assert places(data, "a") == [2, 0.5]


CUBE = np.vstack([np.pad(SQUARE, [(0, 0), (0, 1)], constant_values=z) for z in (0, 1)])


@pytest.mark.parametrize(
    ("kind", "points", "middles"),
    [
        ("HEX8", CUBE, [(1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1), (1, 1, 0), (1, 1, 2)]),
        ("TETRA", 1.5 * CUBE[[0, 1, 3, 4]], [(1, 0, 1), (1, 1, 1), (0, 1, 1), (1, 1, 0)]),
        ("TRI3", SQUARE[[0, 1, 3]], [(1, 0), (1, 1), (0, 1)]),
    ],
)
def test_exodus_numbers_its_sides_as_its_manual_does(tmp_path, kind, points, middles):
    sides = [(f"s{i}", [1], [i + 1]) for i in range(len(middles))]
    write_exodus(tmp_path / "a.exo", [(kind, [range(len(points))])], 2 * points, sides=sides)
    data = vsi.load(tmp_path / "a.exo")
    assert [tuple(places(data, name)) for name, _, _ in sides] == middles


def test_a_curved_exodus_hexahedron_keeps_its_nodes(tmp_path):
    edges = "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0347 1256 0145 2367"
    points = np.vstack([CUBE, *(CUBE[list(map(int, e))].mean(axis=0) for e in edges.split())])
    points[:, 0] += 0.2 * points[:, 2] ** 2
    write_exodus(tmp_path / "a.e", [("HEX27", [range(27)])], points)
    data = vsi.load(tmp_path / "a.e")
    assert_exact(data)
    assert sorted(data.boundaries) == ["boundary1", "boundary2", "ymax", "ymin", "zmax", "zmin"]


def test_xdmf_that_repeats_its_mesh(tmp_path):
    points, grids = SQUARE * [2, 3], {"u": "", "v": ""}
    with h5py.File(tmp_path / "a.h5", "w") as file:

        def item(name, values):
            file[name] = values
            shape = " ".join(map(str, np.shape(values)))
            return f'<DataItem Dimensions="{shape}" Format="HDF">a.h5:/{name}</DataItem>'

        for i, t in enumerate(TIMES):
            for name in grids:
                cells = item(f"c{name}{i}", [[0, 1, 2], [0, 2, 3]])
                mesh = f'<Topology TopologyType="Triangle">{cells}</Topology>'
                mesh += f"<Geometry>{item(f'p{name}{i}', points)}</Geometry>"
                if name == "v" and i:
                    mesh = """<xi:include xpointer='xpointer(//Grid[@Name="v"]/Grid[1]/*)'/>"""
                values = item(f"{name}{i}", exact(t, points)[:, None])
                attribute = f'<Attribute Name="{name}">{values}</Attribute>'
                grids[name] += f'<Grid>{mesh}<Time Value="{t}"/>{attribute}</Grid>'
    body = "".join(f'<Grid Name="{name}">{text}</Grid>' for name, text in grids.items())
    (tmp_path / "a.xdmf").write_text(f'<Xdmf xmlns:xi="xi"><Domain>{body}</Domain></Xdmf>')
    data = vsi.load(tmp_path / "a.xdmf")
    assert data.domain and data.names == ("u", "v")
    assert_exact(data)
    assert_exact(data, name="v")
