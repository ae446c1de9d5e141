"""Boundaries, gaps, points and dimensions, on analytic solutions."""

import numpy as np
import pytest
from equations import HEAT, arrays, assert_equations, heat, heat_grid

import vsi_fenicsx as vsi

T, X, Y = np.linspace(0, 2, 13), np.linspace(0, 10, 61), np.linspace(0, 10, 51)
INFLUX = {"u": HEAT["u"] | {"flux(xmax)": 0.5}}


def noisy(data):
    return vsi.add_noise(data, relative=0.002, seed=8)


def identified(u, t=T, **axes):
    return vsi.identify(noisy(vsi.from_arrays(t=t, **axes, fields={"u": u})))


def holed():
    u = arrays(heat_grid(T, X, Y))["u"]
    u[:, (X[:, None] - 4) ** 2 + (Y - 6) ** 2 < 2] = np.nan
    u[np.random.default_rng(0).random(u.shape) < 0.03] = np.nan
    u[5] = np.nan
    return noisy(vsi.from_arrays(t=T, x=X, y=Y, fields={"u": u}))


def influx():
    # The steady part 0.5 cosh(qx) / (D q sinh(10 q)) takes in 0.5 at x = 10.
    q = np.sqrt(0.3 / 0.4)
    u = heat(T[:, None], X) + 0.5 * np.cosh(q * X) / (0.4 * q * np.sinh(10 * q))
    return vsi.from_arrays(t=T, x=X, fields={"u": u})


def scattered():
    points = list(np.random.default_rng(0).uniform(0, 10, (len(T), 1500, 2)))
    values = [heat(t, *p.T) for t, p in zip(T, points, strict=True)]
    return noisy(vsi.PointSnapshots(times=T, points=points, fields={"u": values}))


def test_a_crop_keeps_only_its_true_walls():
    result = vsi.identify(noisy(heat_grid(T, X[:47], Y[9:])))
    assert result.boundaries == {
        "xmin": "natural",
        "xmax": "unknown",
        "ymin": "unknown",
        "ymax": "natural",
    }
    assert_equations(result, HEAT, 0.005)


def test_a_constant_influx_is_a_term():
    assert_equations(vsi.identify(noisy(influx())), INFLUX, 0.02)


@pytest.mark.parametrize("modes", [[1, 2, 4, 5], [2, 4, 6]])
def test_fixed_values_are_recognised(modes):
    waves = np.array(modes) * np.pi / 10
    result = identified(
        np.exp(-np.outer(T, 0.4 * waves**2 + 0.3)) @ np.sin(np.outer(waves, X)), x=X
    )
    assert set(result.boundaries.values()) == {"dirichlet"}
    assert_equations(result, HEAT, 0.005)


@pytest.mark.parametrize("repeated_end", [False, True])
def test_a_ring_is_recognised(repeated_end):
    x, waves = np.linspace(0, 10, 80, endpoint=repeated_end), np.array([1, 2, 3]) * np.pi / 5
    modes = np.sin(waves[:, None] * (x - 0.7 * T[:, None, None]) + 0.4)
    u = np.einsum("tk,tkx->tx", np.exp(-np.outer(T, 0.4 * waves**2)), modes)
    result = vsi.identify(noisy(vsi.from_arrays(t=T, x=x, fields={"u": u})), library="transport")
    assert set(result.boundaries.values()) == {"periodic"}
    assert result.settings["periods"] == [pytest.approx(10)]
    assert_equations(result, {"u": {"lap(u)": 0.4, "dx(u)": -0.7}}, 0.005)


def test_uneven_axes_and_times():
    stretch = np.linspace(0, 1, 50)
    data = heat_grid(
        2 * np.linspace(0, 1, 14) ** 1.7,
        10 * stretch**1.4,
        10 * np.sin(1.2 * stretch) / np.sin(1.2),
    )
    assert_equations(vsi.identify(noisy(data)), HEAT, 0.005)


def test_a_hole_dead_pixels_and_a_lost_frame():
    result = vsi.identify(holed())
    assert_equations(result, HEAT, 0.005)
    assert result.settings["frames"] == len(T) - 1


@pytest.mark.slow
def test_points_that_change_between_frames():
    assert_equations(vsi.identify(scattered()), HEAT, 0.005)


@pytest.mark.slow
def test_three_dimensions():
    axis = np.linspace(0, 10, 25)
    result = vsi.identify(noisy(heat_grid(T[:7], axis, axis, axis)))
    assert_equations(result, HEAT, 0.01)


def test_a_region_and_a_window_avoid_where_another_law_holds():
    u = arrays(heat_grid(T, X, Y))["u"]
    u[:, X > 8] *= 1 + T[:, None, None] * (X[X > 8, None] - 8) ** 4 / 10
    u[-3:] *= 2
    data = noisy(vsi.from_arrays(t=T, x=X, y=Y, fields={"u": u}))
    assert_equations(vsi.identify(data, region={"x": (0, 7)}, window=(0, T[-4])), HEAT, 0.005)


@pytest.mark.slow
def test_many_frames_are_streamed():
    data = noisy(heat_grid(np.linspace(0, 3, 700), X))
    assert_equations(vsi.identify(data, method=vsi.WideMethod(time_tests=20)), HEAT, 0.002)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_give_the_same_answer(ranks, run_python, tmp_path):
    vsi.save(holed(), tmp_path / "holed.npz")
    vsi.save(vsi.add_noise(heat_grid(T, X), relative=0.05), tmp_path / "line.npz")
    vsi.save(influx(), tmp_path / "influx.npz")
    vsi.simulate(HEAT, cells=14, size=14, start=0, dt=0.3, steps=8, out=tmp_path / "nodal.npz")
    vsi.simulate(HEAT, cells=24, size=14, start=0, dt=0.3, steps=8, out=tmp_path / "mesh.xdmf")
    names = ["holed.npz", "line.npz", "influx.npz", "nodal.npz", "mesh.xdmf"]
    script = f"""
import vsi_fenicsx as vsi
for name in {names}:
    vsi.identify(vsi.add_noise(vsi.load(name), relative=0.001)).save(name + ".json")
"""
    run = run_python("-c", script, ranks=ranks)
    assert run.returncode == 0, run.stderr
    for name in names:
        alone = vsi.identify(vsi.add_noise(vsi.load(tmp_path / name), relative=0.001))
        shared = vsi.load_result(tmp_path / f"{name}.json")
        assert_equations(alone, INFLUX if name == "influx.npz" else HEAT, 0.05)
        assert_equations(shared, alone.coefficients, 1e-7)
        nodal = name in ("nodal.npz", "mesh.xdmf")
        assert shared.settings["representation"] == ("nodal" if nodal else "spline")
        assert (shared.warnings, shared.boundaries) == (alone.warnings, alone.boundaries)
        for term, estimate in alone.equations["u"].terms.items():
            assert shared.equations["u"].terms[term].interval == pytest.approx(estimate.interval)
