"""Runs on tiny systems, whose linear terms are matrices, against analytic and assembled truths."""

from mpi4py import MPI  # isort: skip
import numpy as np
import pytest
import ufl

import vsi_fenicsx as vsi
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.library.catalogue import Library
from vsi_fenicsx.library.terms import Layout
from vsi_fenicsx.model.equations import Equations
from vsi_fenicsx.refinement import discretisation
from vsi_fenicsx.refinement.discretisation import Columns, Discretisation
from vsi_fenicsx.refinement.schedule import make_schedule
from vsi_fenicsx.refinement.trajectory import Derivatives, run
from vsi_fenicsx.simulation.lattice import Lattice
from vsi_fenicsx.simulation.problem import InitialValueProblem
from vsi_fenicsx.simulation.system import Conditions

OWN = [
    vsi.term("x*u")(lambda w, u, x: x[0] * u * w * ufl.dx),
    vsi.term("t*u")(lambda w, u, t: t * u * w * ufl.dx),
    vsi.term("|u|")(lambda w, u: abs(u) * w * ufl.dx),
    vsi.term("u>0")(lambda w, u: ufl.conditional(ufl.gt(u, 0), 1, 0) * w * ufl.dx),
]
LIBRARY = vsi.load_library("transport") + Library(OWN)
UNEVEN = np.cumsum(np.r_[0, np.random.default_rng(0).uniform(0.5, 1.5, 100)]) / 100
LAWS = {
    "linear": {"lap(u)": 0.3, "dx(u)": -0.2, "x*u": -0.5, "1": 0.4},
    "fourth order": {"lap(u)": 0.3, "bilap(u)": -1e-3},
    "nonlinear": {"lap(u)": 0.3, "div(u*grad(u))": 0.05, "u^2": -0.4},
    "with an input": {"lap(u)": 0.3, "q": 0.7, "lap(q)": 0.1, "bilap(q)": 1e-3},
}


class Rod:
    def __init__(self, law, cells=8):
        edges, inputs = np.linspace(0, 1, cells + 1), ("q",) * ("q" in law)
        domain = grid_domain([edges], 3, MPI.COMM_SELF)
        x = domain.points[:, 0]

        def known(name, time, axis=None):
            return np.cos(2 * x + time) * (name == "q")

        conditions = Conditions(fixed=np.abs(x - 0.5) > 0.499, known=known if inputs else None)
        ivp = InitialValueProblem(domain, conditions, {}, Lattice(domain, [edges]))
        equations = Equations({"u": {}}, ("u", *inputs), LIBRARY)
        self.level = Discretisation(ivp, equations, lambda x: np.ones(len(x), bool))
        self.law = {("u", name): value for name, value in law.items()}
        self.model = self.level.model(tuple(sorted(self.law)))
        self.terms = LIBRARY.find(Layout(equations.fields, 1, ("xmin", "xmax")), law)
        self.x = x[self.level.kept]

    def wave(self, times):
        """Ångström's thermal wave for D = 0.3, shaped (frames, nodes, 1)."""
        k = np.sqrt(6 / (2 * 0.3))
        return (np.exp(-k * self.x) * np.cos(6 * times[:, None] - k * self.x))[..., None]

    def run(self, times, count, law=None, start=0.0, edge=0.0, factors=()):
        wave = self.wave(times)
        ends = np.pad(wave[:, self.level.edge], ((0, 0), (0, 0), (0, self.model.width - 1)))
        schedule, limits = make_schedule(times, count, 4), np.array([100.0])
        given = law or self.law, schedule, wave[0] + start, ends + edge, limits
        return run(self.model, *given, factors=factors)


@pytest.mark.parametrize("times", [np.linspace(0, 1, 101), UNEVEN])
def test_the_edge_alone_drives_a_thermal_wave(times):
    rod = Rod({"lap(u)": 0.3})
    errors = [np.std(rod.run(times, n).frames - rod.wave(times)) for n in (100, 200)]
    assert errors[0] < 1e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.35)


def test_a_linear_law_is_factored_once_for_each_length_of_step():
    trajectory = Rod(LAWS["linear"]).run(np.linspace(0, 1, 101), 100)
    assert len(set(trajectory.factors)) == len({s.factored for s in trajectory.schedule.stages}) < 5


def test_only_terms_that_are_linear_and_steady_are_matrices():
    names = ["1", "u", "x*u", "bilap(u)", "flux(xmin)", "t*u", "|u|", "u>0", "u^2", "q", "u*q"]
    rod = Rod(dict.fromkeys(names, 0.0))
    assert [term.name for term in rod.terms if rod.level.is_affine(term)] == names[:5]


@pytest.mark.parametrize("cells", [8, 100])
@pytest.mark.parametrize("law", LAWS)
def test_matrices_give_what_assembly_gives(law, cells, monkeypatch):
    def outcome():
        rod = Rod(LAWS[law], cells)
        trajectory, keys = rod.run(UNEVEN[:9], 8), list(rod.law)
        start, edge = np.zeros((len(rod.x), 1, 4)), np.zeros((9, 2, rod.model.width, 4))
        derivatives = Derivatives(trajectory, Columns(rod.level, rod.terms))
        return np.dstack([trajectory.frames, derivatives.tangent(start, edge, keys)[:, :, 0]])

    monkeypatch.setattr("vsi_fenicsx.refinement.schedule._MARGIN", 1.0)
    by_matrices = outcome()
    monkeypatch.setattr(discretisation, "is_affine", lambda *_: False)
    assert by_matrices == pytest.approx(outcome(), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("law", LAWS)
def test_the_derivatives_match_finite_differences(law):
    rod, rng, times = Rod(LAWS[law]), np.random.default_rng(0), UNEVEN[:21]
    base, keys = rod.run(times, 30), list(rod.law)
    start = rng.standard_normal((len(rod.x), 1, len(keys)))
    edge = rng.standard_normal((len(times), 2, rod.model.width, len(keys)))
    derivatives = Derivatives(base, Columns(rod.level, rod.terms))
    tangent = derivatives.tangent(start, edge, keys)
    for k, key in enumerate(keys):

        def moved(h, k=k, key=key):
            law = rod.law | {key: rod.law[key] + h}
            return rod.run(times, 30, law, h * start[..., k], h * edge[..., k], base.factors).frames

        slope = (moved(1e-7) - moved(-1e-7)) / 2e-7
        assert np.linalg.norm(tangent[..., k] - slope) < 1e-5 * np.linalg.norm(slope)
    loads = rng.standard_normal(tangent.shape)
    by_start, by_edge = derivatives.adjoint(loads)
    forwards = np.sum(loads * derivatives.tangent(start, edge))
    assert np.sum(by_start * start) + np.sum(by_edge * edge) == pytest.approx(forwards)


def test_an_old_matrix_bears_a_diffusivity_that_grows_by_a_quarter():
    rod, times = Rod({"lap(u)": 0.0, "div(u*grad(u))": 1.0, "1": 0.25}), np.linspace(0, 1, 201)
    exact = np.broadcast_to(1 + times[:, None, None] / 4, (201, len(rod.x), 1))
    rough = 1e-3 * np.random.default_rng(0).standard_normal(exact[0].shape)
    given = exact[0] + rough, exact[:, rod.level.edge], np.array([100.0])
    frames = run(rod.model, rod.law, make_schedule(times, 200, 1), *given).frames
    assert frames[-1] == pytest.approx(exact[-1], abs=1e-6)


@pytest.mark.parametrize("count", [40, 80, 160, 640])
@pytest.mark.parametrize("lag", [0.02, -0.02])
def test_a_lag_gives_the_error_of_euler_steps(lag, count):
    rod, times = Rod({"lap(u)": 0.1}), np.linspace(0, 2, 11)
    rate, start = 0.1 * np.pi**2, np.sin(np.pi * rod.x)[:, None]
    schedule = make_schedule(times, count, 1, lag)
    frames = run(rod.model, rod.law, schedule, start, np.zeros((11, 2, 1)), np.array([9.0])).frames
    found, stepped = frames.max(axis=(1, 2)), (1 + lag * rate) ** (-times / lag)
    assert np.abs(found - stepped).max() < 0.25 * np.abs(np.exp(-rate * times) - stepped).max()
