"""The paper's splines against integrals by SciPy, and against exact solutions."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.interpolate import BSpline, make_interp_spline
from ufl import div, dot, dx, grad

import vsi_fenicsx as vsi
from vsi_fenicsx.assembly.spline_axis import SplineAxis
from vsi_fenicsx.assembly.spline_basis import SplineBasis
from vsi_fenicsx.library.terms import Layout


@vsi.term("volume")
def volume(w, u):
    return div(grad(w)) * div(grad(u)) * dx


@vsi.term("rim")
def rim(w, u, normal, ds):
    return -dot(grad(w), normal) * div(grad(u)) * ds()


@vsi.term("projected")
def projected(w, u):
    return -div(grad(w)) * vsi.auxiliary(u) * dx


def columns(axes, u, names, level=True, radial=0):
    data = vsi.from_arrays(t=[0.0], **dict(zip("xyz", axes, strict=False)), fields={"u": u[None]})
    library = vsi.load_library(["general+bilap_boundary", volume, rim, projected])
    terms = library.find(Layout(("u",), data.dim, data.boundaries), names)
    sides = data.boundaries if level else ()
    basis = SplineBasis(data, MPI.COMM_SELF, ["u"], terms, radial, level=sides)
    return dict(zip([*names, "mass"], basis.columns(0).T, strict=True), points=basis.points)


@pytest.mark.slow
def test_columns_are_the_papers_integrals():
    rng = np.random.default_rng(0)
    x, y = np.cumsum(rng.uniform(0.5, 1.5, 9)), np.cumsum(rng.uniform(0.5, 1.5, 6))
    f, g = rng.normal(size=9), rng.normal(size=6)

    def along(x, values):
        """∫ w⁽ⁱ⁾ u⁽ʲ⁾ for each spline w, and w′ u⁽ʲ⁾ between the ends."""
        knots = np.r_[[x[0]] * 3, (x[1:] + x[:-1]) / 2, [x[-1]] * 3]
        cubics = [np.polynomial.Polynomial.fit(x[s], values[s], 3) for s in (np.s_[:4], np.s_[-4:])]
        slopes = [[(1, cubic.deriv()(at))] for cubic, at in zip(cubics, x[[0, -1]], strict=True)]
        u = make_interp_spline(x, values, 2, knots, slopes)
        w = BSpline(knots, np.eye(len(x) + 2), 2)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = np.diff(knots[2:-2])[:, None] / 2
        p, dp = (knots[2:-3, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
        inner = {(i, j): (dp * u(p, j)) @ w(p, i) for i in (0, 2) for j in (0, 2)}
        ends = {j: w(x[-1], 1) * u(x[-1], j) - w(x[0], 1) * u(x[0], j) for j in (0, 2)}
        return inner, ends

    (a, a_ends), (b, b_ends) = along(x, f), along(y, g)
    inside = sum(np.outer(a[i, j], b[2 - i, 2 - j]) for i, j in a)
    edge = -sum(np.outer(a_ends[j], b[0, 2 - j]) + np.outer(a[0, 2 - j], b_ends[j]) for j in (0, 2))
    names = ["volume", "rim", "projected", "bilap(u)", "bilap_dirichlet(u)", "flux(ymax)"]
    found = columns([x, y], np.outer(f, g), names, level=False)
    np.testing.assert_allclose(found["volume"], inside.ravel(), atol=1e-9)
    np.testing.assert_allclose(found["rim"], edge.ravel(), atol=1e-9)
    by_parts = found["projected"] + found["bilap_dirichlet(u)"]
    np.testing.assert_allclose(found["bilap(u)"], by_parts, atol=1e-9)
    flux = found["flux(ymax)"].reshape(11, 8)
    assert flux[:, -1].sum() == pytest.approx(np.ptp(x)) and np.abs(flux[:, :-1]).max() < 1e-14


# Strong forms for u = cos x, and the order at which each must converge.
RATES = {
    "lap(u)": (lambda x: -np.cos(x), 4),
    "div(u*grad(u))": (lambda x: -np.cos(2 * x), 4),
    "bilap(u)": (np.cos, 4),
    "lap(u*lap(u))": (lambda x: 2 * np.cos(2 * x), 4),
    "div(u*grad(lap(u)))": (lambda x: np.cos(2 * x), 4),
    "trilap(u)": (lambda x: -np.cos(x), 4),
    "volume": (np.cos, 2),
}


@pytest.mark.slow
def test_columns_converge_to_their_strong_forms():
    errors = {name: [] for name in RATES}
    for count in (21, 41):
        x = np.linspace(0, np.pi, count)
        found = columns([x], np.cos(x), list(RATES))
        np.testing.assert_allclose(found["points"][:, 0], x, atol=1e-14)
        for name, (strong, _) in RATES.items():
            expected = columns([x], strong(x), [])["mass"]
            error = np.abs(found[name] - expected) / x[1]
            errors[name].append([error[np.abs(x - np.pi / 2) < 0.35].max(), error.max()])
    for name, (coarse, fine) in errors.items():
        inside, overall = np.log2(np.divide(coarse, fine))
        # The slope at an end is estimated, which leaves second order in the rows beside it.
        assert fine[1] < 0.01 and inside > RATES[name][1] - 0.25 and overall > 1.75, name


@pytest.mark.slow
def test_fourth_and_sixth_order_take_the_metric_of_a_sphere():
    # sin r / r has ∇²u = −u, and no slope where tan r = r.
    r = np.linspace(0, 4.493409457909064, 81)
    found = columns([r], np.sinc(r / np.pi), ["bilap(u)", "trilap(u)"], radial=2)
    # At the wall u has a third derivative, whose error the sixth order carries some way in.
    for name, sign, rows in (("bilap(u)", 1, np.s_[8:-8]), ("trilap(u)", -1, np.s_[8:-24])):
        assert np.isfinite(found[name]).all()
        np.testing.assert_allclose(found[name][rows], sign * found["mass"][rows], atol=1e-3)


def test_the_boundary_terms_of_a_cubic():
    x = np.linspace(1, 2, 41)
    found = columns([x], x**3, ["bilap_dirichlet(u)", "bilap_neumann(u)"], level=False)
    slope = 2 / (x[1] / 2 - x[0] / 2)
    expected = [-6 * slope, -12 * slope]
    assert found["bilap_dirichlet(u)"][[0, -1]] == pytest.approx(expected, rel=0.01)
    # A quadratic spline has no third derivative. Its projection's is a few per cent off at an end.
    assert found["bilap_neumann(u)"][[0, -1]] == pytest.approx([-6, 6], rel=0.06)


def test_control_variables_are_the_samples_and_keep_a_straight_line():
    x = np.linspace(0, 1, 9)
    values = np.random.default_rng(0).normal(size=9)
    weights = SplineAxis(x, [True, True]).weights(values, control=True, level=True)
    assert weights[2:-2] == pytest.approx(values[1:-1])
    assert weights[[0, -1]] == pytest.approx(weights[[1, -2]])
    uneven = SplineAxis(x**2, [False, False])
    line = uneven.trial.design(x) @ uneven.weights(3 * x**2 - 1, control=True)
    assert line == pytest.approx(3 * x - 1)
