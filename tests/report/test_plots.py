from dataclasses import replace
from pathlib import Path

import dolfinx
import numpy as np
import pytest
from matplotlib import pyplot
from mpi4py import MPI

import vsi_fenicsx as vsi
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.report.raster import pictures, raster_for

SAMPLE = vsi.load_result(Path(__file__).parents[1] / "samples" / "result_v1.json")
TIMES = np.array([0.0, 1.0])
SLOPES = np.array([1.0, 0.3, -0.5])


def ramp(points, t):
    return points @ SLOPES[: points.shape[-1]] + t


def ramp_data(kind, dim, name="u"):
    """A field that tells its axes apart, on an uneven grid, its mesh, or random points."""
    axes = tuple((i + 1) * np.linspace(0, 1, 30 + i) ** 1.2 for i in range(dim))
    if kind == "grid":
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        values = np.array([ramp(points, t) for t in TIMES])
        return vsi.GridSnapshots(times=TIMES, axes=axes, fields={name: values})
    if kind == "points":
        rng = np.random.default_rng(0)
        clouds = [rng.random((40**dim, dim)) * np.arange(1, dim + 1) for _ in TIMES]
        values = [ramp(cloud, t) for cloud, t in zip(clouds, TIMES, strict=True)]
        return vsi.PointSnapshots(times=TIMES, points=clouds, fields={name: values})
    domain = grid_domain([axis[::7] for axis in axes], 1, MPI.COMM_WORLD)
    values = [ramp(domain.points, t) for t in TIMES]
    return MeshSnapshots(times=TIMES, domain=domain, fields={name: values})


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(("kind", "tolerance"), [("grid", 0.06), ("points", 0.1), ("mesh", 1e-12)])
def test_a_picture_shows_the_field_where_it_is(kind, tolerance, dim):
    data = ramp_data(kind, dim)
    raster = raster_for(data, 25)
    error = pictures(data, raster, "u", [1]).ravel() - ramp(raster.points, 1.0)
    assert np.isnan(error).mean() <= (0.1 if kind == "points" else 0)
    assert np.nanmax(np.abs(error)) < tolerance


@pytest.mark.parametrize("unit", [1.0, 1e-9])
@pytest.mark.parametrize(("kind", "blur"), [("mesh", 1e-3), ("grid", 0.03), ("points", 0.15)])
def test_a_missing_corner_stays_empty_in_any_units(kind, blur, unit):
    square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
    cells = dolfinx.mesh.locate_entities(square, 2, lambda x: x[1] <= x[0] + 1e-9)
    mesh = dolfinx.mesh.create_submesh(square, 2, cells)[0]
    mesh.geometry.x[:] *= unit
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    domain = replace(ramp_data("mesh", 2).domain, space=space)
    common = {"times": TIMES[:1], "fields": {"u": [np.ones(len(domain.points))]}}
    data = MeshSnapshots(domain=domain, **common)
    if kind != "mesh":
        jitter = np.random.default_rng(0).normal(0, 1e-6 * unit, domain.points.shape)
        points = (
            domain.points + jitter if kind == "points" else (domain.points / unit).round(9) * unit
        )
        data = vsi.PointSnapshots(points=[points], **common)
    raster = raster_for(data, 90)
    x, y = raster.points.T / unit
    values = pictures(data, raster, "u", [0]).ravel()
    assert values[y < x] == pytest.approx(1)
    assert np.isnan(values[y > x + blur]).all()


def test_images_have_x_across_and_y_up(tmp_path):
    figure = vsi.plot_fields(ramp_data("grid", 2), times=[0.9], path=tmp_path / "a.png")
    image = figure.axes[0].images[0]
    assert image.origin == "lower" and image.get_extent() == pytest.approx([0, 1, 0, 2], abs=0.01)
    assert image.get_array()[0, -1] == pytest.approx(2.0)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("dim", [1, 3])
def test_a_dollar_in_a_name_stays_text(dim, tmp_path):
    name = r"$\nonsense$"
    vsi.plot_fields(ramp_data("grid", dim, name), path=tmp_path / "a.svg")
    # As mathematics, it would not parse.
    assert "nonsense" in (tmp_path / "a.svg").read_text()


def test_loss_is_by_size_or_for_the_papers_method_by_iteration():
    path = SAMPLE.equations["C1"].path
    backward = {"C1": replace(SAMPLE.equations["C1"], path=path[::-1])}
    paper = replace(SAMPLE, equations=backward, settings={"method": "paper"})
    for result, label, place in ((SAMPLE, "number of terms", 4), (paper, "iteration", 1)):
        figure = vsi.plot_loss(result)
        line, ring = figure.axes[0].lines
        assert figure.axes[0].get_xlabel() == label
        assert list(line.get_ydata()) == [model.loss for model in result.equations["C1"].path]
        assert ring.get_xydata().tolist() == [[place, 1e-4]]
        pyplot.close(figure)


def test_coefficients_show_errors_and_wrong_terms(tmp_path):
    known = {"C1": {"lap(C1)": 1.0, "C1": -0.8, "C2 * C1^2": 1.0, "$C2^$": 5.0}}
    axes = vsi.plot_coefficients(SAMPLE, known, path=tmp_path / "a.pdf").axes[0]
    dots = [line.get_xdata()[0] for line in axes.lines if line.get_marker() == "o"]
    assert dots == pytest.approx([0.02, 25, 0])
    assert [text.get_text() for text in axes.texts] == ["missing", "extra term"]


def test_bad_requests_are_named_and_write_nothing(tmp_path):
    data = ramp_data("grid", 1)
    for cause, plot in {
        "no field 'v'": lambda: vsi.plot_fields(data, fields=["v"]),
        "End its name": lambda: vsi.plot_loss(SAMPLE, path=tmp_path / "a.doc"),
        "Cannot write": lambda: vsi.plot_loss(SAMPLE, path=tmp_path / "absent" / "a.png"),
        "no loss": lambda: vsi.plot_loss(vsi.Result({"u": vsi.Equation({})})),
        "by field and term": lambda: vsi.plot_coefficients(SAMPLE, {"C1": 1.0}),
    }.items():
        with pytest.raises(vsi.InputError, match=cause):
            plot()
    assert list(tmp_path.iterdir()) == []


ON_A_MESH = """
import sys
import numpy as np
import vsi_fenicsx as vsi
result = vsi.load_result(sys.argv[1])
from mpi4py import MPI
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
domain = grid_domain([np.linspace(0, 1, 7), np.linspace(0, 2, 5)], 2, MPI.COMM_WORLD)
x, y = domain.points.T
data = MeshSnapshots(times=np.arange(2.0), domain=domain, fields={"C1": [np.sin(x + y), x**2]})
name = f"on{MPI.COMM_WORLD.size}"
figure = vsi.plot_fields(data, path=name + ".png")
assert (figure is None) == (MPI.COMM_WORLD.rank > 0)
vsi.write_report(result, name + ".html", data=data)
result.save(name + ".json")
"""


@pytest.mark.slow
def test_output_is_the_same_on_three_ranks(run_python, tmp_path):
    sample = Path(__file__).parents[1] / "samples" / "result_v1.json"
    for ranks in (1, 3):
        run = run_python("-c", ON_A_MESH, sample, ranks=ranks)
        assert run.returncode == 0, run.stderr
    for suffix in (".json", ".html"):
        assert (tmp_path / f"on1{suffix}").read_bytes() == (tmp_path / f"on3{suffix}").read_bytes()
    one, three = (pyplot.imread(tmp_path / f"on{ranks}.png") for ranks in (1, 3))
    assert np.abs(one - three).max() < 0.02
