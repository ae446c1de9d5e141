"""The same samples answer alike as a grid, as points and on a mesh."""

import numpy as np
import pytest
from mpi4py import MPI

import vsi_fenicsx as vsi
from vsi_fenicsx.core.arrays import grid_points
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots

T, X, Y = np.arange(3.0), np.linspace(1, 2, 5), np.linspace(-1, 3, 4)


def values(t, points):
    return t + points[:, 0] * points[:, 1]


@pytest.fixture(params=["grid", "points", "mesh"])
def data(request):
    domain = grid_domain([X, Y], 1, MPI.COMM_WORLD)
    points = domain.points if request.param == "mesh" else grid_points([X, Y])
    u = np.array([values(t, points) for t in T])
    return {
        "grid": lambda: vsi.from_arrays(t=T, x=X, y=Y, fields={"u": u.reshape(3, 5, 4)}),
        "points": lambda: vsi.from_points(t=T, points=points, fields={"u": u}),
        "mesh": lambda: MeshSnapshots(times=T, fields={"u": u}, domain=domain),
    }[request.param]()


def test_samples_lie_at_their_sites_within_the_box(data):
    assert data.read("u", 2).ravel() == pytest.approx(values(2, data.sites(2)))
    assert np.array(data.box) == pytest.approx(np.array([[1, -1], [2, 3]]))
    assert data.boundaries == ("xmin", "xmax", "ymin", "ymax")


def test_each_sample_counts_once(data):
    sums = data.over_frames(lambda frame: data.owned(data.read("u", frame)).sum(), [0, 2])
    assert np.sum(sums, axis=1) == pytest.approx([30, 70])
    assert data.whole(data.read("u", 0)).size == 20


def test_a_computed_field_joins_the_others(data):
    more = data.computed({"v": lambda frame: -data.read("u", frame)})
    assert more.names == ("u", "v") and np.array_equal(more.read("v", 1), -data.read("u", 1))
