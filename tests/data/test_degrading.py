"""Coarsening and noise, and the commands that show and degrade data."""

import numpy as np
import pytest
import scipy.stats
from mpi4py import MPI

import vsi_fenicsx as vsi

T, X, Y = np.arange(5.0), np.linspace(0, 4, 41), np.linspace(0, 6, 61)
U = T[:, None, None] + np.sin(X)[:, None] * Y


@pytest.fixture
def data():
    return vsi.from_arrays(t=T, x=X, y=Y, fields={"u": U, "v": 1e6 + 100 * U})


def whole(data, name):
    return np.array([data.read(name, frame) for frame in range(len(data.times))])


def test_coarse_grids_nest(data):
    coarse = vsi.coarsen(vsi.coarsen(data, 2), 2)
    np.testing.assert_array_equal(coarse.axes[1], Y[::4])
    np.testing.assert_array_equal(whole(coarse, "u"), U[:, ::4, ::4])
    assert "x now ends at 3.9, not 4" in vsi.coarsen(data, 3).notes[-1]
    for factor in (0, 1.5, 41):
        with pytest.raises(vsi.InputError, match="from 1 to 40"):
            vsi.coarsen(data, factor)


def test_noise_is_gaussian_independent_and_of_the_size_asked_for(data):
    noisy = vsi.add_noise(data, relative=0.1, seed=1)
    u = (whole(noisy, "u") - U) / (0.1 * U.std())
    v = (whole(noisy, "v") - whole(data, "v")) / (10 * U.std())
    again = whole(vsi.add_noise(noisy, sigma={"u": 1.0}, seed=1), "u") - whole(noisy, "u")
    for noise in (u, v, again):
        assert scipy.stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    for a, b in ((u, v), (u, again), (u[1:], u[:-1]), (u[:, 1:], u[:, :-1])):
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)


def test_noise_depends_on_the_seed_but_not_on_how_it_is_read(data):
    first, second, other = (vsi.add_noise(data, sigma=1, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.read("v", 3, slice(7, 9)), whole(second, "v")[3, 7:9])
    assert (first.read("v", 3) != other.read("v", 3)).all()


def test_noise_on_a_mesh_is_white():
    import dolfinx

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 63, 63)
    u, recorder = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1))), vsi.Recorder()
    recorder.add(0, u=u)
    recorder.add(1, u=u)
    noisy = vsi.add_noise(recorder.snapshots(), sigma=1)
    noise = whole(noisy, "u")[:, np.lexsort(noisy.domain.points.round(9).T)].reshape(2, 64, 64)
    assert scipy.stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.fft.fftn(noise)).max() ** 2 / noise.size < 16


def test_gaps_stay_gaps():
    data = vsi.from_points(
        t=[0, 1], points=[0, 1, 3], fields={"u": [[1, np.nan, 3], [1, 3, np.nan]]}
    )
    noisy = vsi.add_noise(data, relative=0.5)
    assert "0.5 to u" in noisy.notes[-1]
    np.testing.assert_array_equal(np.isnan(whole(noisy, "u")), np.isnan(whole(data, "u")))


@pytest.mark.parametrize(
    "options",
    [{}, {"sigma": 1, "relative": 1}, {"sigma": -1}, {"sigma": {"w": 1}}, {"sigma": 1, "seed": -1}],
)
def test_faulty_noise(data, options):
    with pytest.raises(vsi.InputError):
        vsi.add_noise(data, **options)


def test_degrade_and_inspect_under_mpi(data, tmp_path, run_vsi):
    vsi.save(data, tmp_path / "a.npz")
    flags = ["--coarsen", 2, "--noise", "5%", "--seed", 4, "--out", "b.h5"]
    assert run_vsi("degrade", "a.npz", *flags, ranks=3).returncode == 0
    expected = vsi.add_noise(vsi.coarsen(data, 2), relative=0.05, seed=4)
    np.testing.assert_array_equal(whole(vsi.load(tmp_path / "b.h5"), "v"), whole(expected, "v"))
    shown = run_vsi("inspect", "a.npz", "--fields", "c=u", ranks=2).stdout
    assert shown.count("0 to 6, 61 points, step 0.1") == 1
    assert f"{U.min():g} to {U.max():g}, standard deviation {U.std():g}" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["inspect", "absent.npz"], "No such file"),
        (["inspect", "a.npz"], "infinite at t = 4"),
        (["degrade", "a.npz", "--out", "a.npz"], "replace the original"),
    ],
)
def test_one_message_under_mpi(tmp_path, run_vsi, arguments, message):
    np.savez(tmp_path / "a.npz", t=T, x=X, y=Y, u=np.where(U.max() == U, np.inf, U))
    done = run_vsi(*arguments, ranks=2)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert message in done.stderr
