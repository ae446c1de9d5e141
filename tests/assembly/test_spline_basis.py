"""The paper's splines against integrals by SciPy, and against exact solutions."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.interpolate import BSpline, make_interp_spline

import vsi_fenicsx as vsi
from vsi_fenicsx.assembly.spline_basis import SplineBasis
from vsi_fenicsx.library.terms import Layout


def columns(axes, u, names, walls=None, radial=0):
    data = vsi.from_arrays(t=[0.0], **dict(zip("xyz", axes, strict=False)), fields={"u": u[None]})
    layout = Layout(("u",), data.dim, data.boundaries)
    terms = vsi.load_library("general+bilap_boundary").find(layout, names)
    walls = data.boundaries if walls is None else walls
    basis = SplineBasis(data, MPI.COMM_SELF, ["u"], terms, walls, radial)
    return dict(zip([*names, "mass"], basis.columns(0).T, strict=True))


def test_columns_are_the_papers_integrals():
    rng = np.random.default_rng(0)
    x, y = np.cumsum(rng.uniform(0.5, 1.5, 9)), np.cumsum(rng.uniform(0.5, 1.5, 6))
    f, g = rng.normal(size=9), rng.normal(size=6)

    def along(x, values):
        """∫ w⁽ⁱ⁾ u⁽ʲ⁾ for each spline w, and w′ u″ between the ends, for the level interpolant."""
        knots = np.r_[[x[0]] * 3, (x[1:] + x[:-1]) / 2, [x[-1]] * 3]
        u = make_interp_spline(x, values, 2, knots, "clamped")
        w = BSpline(knots, np.eye(len(x) + 2), 2)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = np.diff(knots[2:-2])[:, None] / 2
        p, dx = (knots[2:-3, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
        inner = {(i, j): (dx * u(p, j)) @ w(p, i) for i in (0, 2) for j in (0, 2)}
        ends = {j: w(x[-1], 1) * u(x[-1], j) - w(x[0], 1) * u(x[0], j) for j in (0, 2)}
        return inner, ends

    (a, a_ends), (b, b_ends) = along(x, f), along(y, g)
    volume = sum(np.outer(a[i, j], b[2 - i, 2 - j]) for i, j in a)
    rim = -sum(np.outer(a_ends[j], b[0, 2 - j]) + np.outer(a[0, 2 - j], b_ends[j]) for j in (0, 2))
    found = columns([x, y], np.outer(f, g), ["bilap(u)", "bilap_dirichlet(u)", "flux(ymax)"])
    np.testing.assert_allclose(found["bilap_dirichlet(u)"], rim.ravel(), atol=1e-10)
    np.testing.assert_allclose(found["bilap(u)"], (volume + rim).ravel(), atol=1e-10)
    flux = found["flux(ymax)"].reshape(11, 8)
    assert flux[:, -1].sum() == pytest.approx(np.ptp(x)) and np.abs(flux[:, :-1]).max() < 1e-14


# Strong forms for u = cos x, and the order at which each must converge.
RATES = {
    "lap(u)": (lambda x: -np.cos(x), 4),
    "div(u*grad(u))": (lambda x: -np.cos(2 * x), 4),
    "bilap(u)": (np.cos, 2),
    "lap(u*lap(u))": (lambda x: 2 * np.cos(2 * x), 2),
    "div(u*grad(lap(u)))": (lambda x: np.cos(2 * x), 2),
    "dxxx(u)": (np.sin, 2),
    "trilap(u)": (lambda x: -np.cos(x), 2),
    "grad(lap(u))^2": (lambda x: np.sin(x) ** 2, 2),
}


def test_columns_converge_to_their_strong_forms():
    errors = {name: [] for name in RATES}
    for count in (21, 41):
        x = np.linspace(0, np.pi, count)
        found, inner = columns([x], np.cos(x), list(RATES)), slice(count // 3, -count // 3)
        for name, (strong, _) in RATES.items():
            expected = columns([x], strong(x), [])["mass"]
            errors[name].append(np.abs(found[name] - expected)[inner].max() / x[1])
    for name, (coarse, fine) in errors.items():
        assert fine < 0.01 and np.log2(coarse / fine) > RATES[name][1] - 0.25, name


def test_fourth_and_sixth_order_take_the_metric_of_a_sphere():
    # sin r / r has ∇²u = −u, and no slope where tan r = r.
    r = np.linspace(0, 4.493409457909064, 81)
    found = columns([r], np.sinc(r / np.pi), ["bilap(u)", "trilap(u)"], radial=2)
    for name, sign in (("bilap(u)", 1), ("trilap(u)", -1)):
        assert np.isfinite(found[name]).all()
        np.testing.assert_allclose(found[name][8:-8], sign * found["mass"][8:-8], atol=1e-3)


def test_the_boundary_flux_of_the_curvature_converges():
    x = np.linspace(1, 2, 41)
    found = columns([x], np.exp(x), ["bilap_neumann(u)"], walls=[])["bilap_neumann(u)"]
    assert found[[0, -1]] == pytest.approx([-np.e, np.e**2], rel=0.01)
