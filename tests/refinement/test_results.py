"""Refinement through the public call, on analytic and spectral data."""

import json
from dataclasses import replace

import numpy as np
import pytest
import spectral
from equations import HEAT, arrays, assert_equations, heat, heat_grid
from ufl import dx, ln, sin

import vsi_fenicsx as vsi
from vsi_fenicsx.fitting import Fit, Job
from vsi_fenicsx.model.diagnostics import coarse_frames
from vsi_fenicsx.model.result import Candidate

T, X = np.linspace(0, 2, 11), np.linspace(0, 10, 81)
TERMS = "lap(u),u"


DOUBT = coarse_frames("u", "u", 0.5, refined=False)


def noisy(data, level=0.02, seed=0):
    return vsi.add_noise(data, relative=level, seed=seed)


def assert_refined(result, truth, rel):
    assert result.settings["refinement"]["status"] == "converged", str(result)
    assert_equations(result, truth, rel)


@pytest.fixture(scope="module")
def fronts():
    return spectral.allen_cahn(points=128)


@pytest.fixture
def regression_gives(monkeypatch):
    """Make the regression answer with these coefficients, and these rivals."""

    def arrange(terms, rivals=(), doubts=(DOUBT,)):
        real = Job.first
        estimates = {name: vsi.Estimate(c, (c - 1, c + 1)) for name, c in terms.items()}
        equation = vsi.Equation(estimates, rivals=tuple(Candidate(r, 0.1) for r in rivals))

        def answer(*given, **options):
            fit = real(*given, **options)
            result = replace(fit.result, equations={"u": equation}).diagnosed(doubts)
            return replace(fit, result=result)

        monkeypatch.setattr(Job, "first", answer)

    return arrange


@pytest.mark.slow
def test_distant_frames_that_defeat_regression(fronts):
    data, truth = fronts
    far = vsi.from_arrays(t=data.times[::20], x=data.axes[0], fields={"u": arrays(data)["u"][::20]})
    result = vsi.identify(noisy(far, 0.001), refine=True)
    assert_refined(result, truth, 0.01)
    assert result.settings["refinement"]["regression"]["u"] != pytest.approx(truth["u"], rel=0.02)
    assert result.warnings == ()
    assert result.settings["decisions"][-1].startswith("Refinement")


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong",
    [
        {"u": 0.8, "u^3": -0.8},
        {"lap(u)": 0.3, "u": 1.0, "u^3": -1.0, "u^2": 0.1},
        {"div(u^2*grad(u))": 0.3, "u": 0.9, "u^3": -0.9},
    ],
    ids=["missing", "extra", "swapped"],
)
def test_terms_are_mended(fronts, regression_gives, wrong):
    regression_gives(wrong)
    result = vsi.identify(noisy(fronts[0]), refine=True)
    assert_refined(result, fronts[1], 0.02)
    assert result.warnings == ()
    assert "u fits better with" in result.settings["decisions"][-1]


@pytest.mark.slow
def test_an_ill_posed_answer_gives_way_to_a_rival(fronts, regression_gives):
    reaction = {"u": 1.0, "u^3": -1.0}
    regression_gives({"lap(u)": -0.3, **reaction}, [{"div(u^2*grad(u))": 0.2, **reaction}])
    result = vsi.identify(noisy(fronts[0]), refine=True)
    assert_refined(result, fronts[1], 0.02)
    assert result.settings["refinement"]["compared"][0]["verdict"].startswith("skipped")


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{"lap(u)": -0.3, "u": 1.0}, {"lap(u)": 0.3, "u^3": 1e3}])
def test_failure_returns_the_regression_with_a_warning(fronts, regression_gives, terms):
    regression_gives(terms)
    result = vsi.identify(noisy(fronts[0]), terms=list(terms), refine=True)
    assert result.coefficients == {"u": terms}
    assert result.warnings[0].endswith("by 50%. Record more often.")
    assert result.warnings[1].startswith("Refinement failed")


@pytest.mark.slow
def test_named_terms_stay_and_their_misfit_is_reported(fronts):
    result = vsi.identify(noisy(fronts[0]), terms="lap(u),u,u^2", refine=True)
    assert set(result.coefficients["u"]) == {"lap(u)", "u", "u^2"}
    assert any(w.startswith("u: the fitted trajectory misses") for w in result.warnings)


@pytest.mark.slow
def test_priors_hold(fronts):
    prior = vsi.Prior(
        protect=["u^2"],
        fixed={"u": 1.0},
        bounds={"lap(u)": (0, 0.297)},
        exclude=["lap(u*lap(u))", "bilap(u)", "div(?)"],
    )
    terms = vsi.identify(noisy(fronts[0]), prior=prior, refine=True).equations["u"].terms
    assert set(terms) == {"lap(u)", "u", "u^2", "u^3"}
    assert terms["u"] == vsi.Estimate(1.0, (1.0, 1.0))
    assert terms["lap(u)"].interval[1] == 0.297 == pytest.approx(terms["lap(u)"].coefficient)


@pytest.mark.slow
def test_a_single_mode_is_still_ambiguous():
    u = np.exp(-0.5 * T[:, None]) * np.cos(0.2 * np.pi * X)
    result = vsi.identify(noisy(vsi.from_arrays(t=T, x=X, fields={"u": u})), refine=True)
    assert any("about as well" in w and "lap(u)" in w for w in result.warnings), str(result)


def test_noise_alone_gets_no_terms():
    u = np.random.default_rng(0).standard_normal((len(T), len(X)))
    result = vsi.identify(vsi.from_arrays(t=T, x=X, fields={"u": u}), refine=True)
    assert result.coefficients == {"u": {}}
    assert result.warnings


@pytest.mark.slow
def test_clean_data_is_not_made_worse(fronts):
    assert_equations(vsi.identify(fronts[0], refine=True), fronts[1], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("substeps", [1, 4])
def test_backward_euler_data_is_refined_as_such(fronts, substeps):
    data, truth = fronts
    steps = vsi.simulate(truth, initial=data, dt=0.2 / substeps, steps=20 * substeps)
    u = arrays(steps)["u"][::substeps]
    stepped = noisy(
        vsi.from_arrays(t=steps.times[::substeps], x=data.axes[0], fields={"u": u}), 1e-3
    )
    method = vsi.WideMethod(representation="nodal")
    result = vsi.identify(stepped, method=method, refine=True)
    assert_refined(result, truth, 0.003)


@pytest.mark.slow
@pytest.mark.parametrize("length, time, size", [(1e-6, 1e6, 1e5), (1e5, 1e-6, 1e-6)])
def test_units_do_not_matter(length, time, size):
    u = arrays(noisy(spectral.cahn_hilliard(points=128)[0], 0.1))["u"][:21]
    t, x = np.linspace(0.5, 5.5, 21), np.linspace(0, 60, 128)
    terms = ["lap(u)", "div(u^2*grad(u))", "bilap(u)"]
    plain, scaled = (
        vsi.identify(
            vsi.from_arrays(t=t * b, x=x * a, fields={"u": u * c}), terms=terms, refine=True
        )
        for a, b, c in ((1, 1, 1), (length, time, size))
    )
    units = np.array([length**2, length**2 / size**2, length**4]) / time
    expected = {n: plain.coefficients["u"][n] * unit for n, unit in zip(terms, units, strict=True)}
    assert_refined(scaled, {"u": expected}, 1e-4)


@pytest.mark.slow
def test_several_experiments_with_their_own_grids_and_times():
    grids = [(T, X), (T[:6] ** 2, X[::2]), (T[::3], X)]
    data = [noisy(heat_grid(*grid, seed=i), seed=i) for i, grid in enumerate(grids)]
    result = vsi.identify(data, refine=True)
    assert_refined(result, HEAT, 0.02)
    assert len(result.settings["refinement"]["experiments"]) == 3


@pytest.mark.slow
def test_a_ring():
    data, truth = spectral.burgers(points=100)
    result = vsi.identify(noisy(data, 0.05), library="transport", boundary="periodic", refine=True)
    assert_refined(result, truth, 0.02)


@pytest.mark.slow
def test_a_crop_with_fourth_order_terms():
    data, truth = spectral.cahn_hilliard()
    u = arrays(data)["u"][:31, 30:200]
    crop = noisy(vsi.from_arrays(t=data.times[:31], x=data.axes[0][30:200], fields={"u": u}), 0.05)
    result = vsi.identify(crop, terms=list(truth["u"]), boundary="unknown", refine=True)
    assert_refined(result, truth, 0.03)
    assert result.warnings == ()


@pytest.mark.slow
def test_only_the_region_and_the_window_count():
    u = heat(T[:, None], X[None])
    u[:, X > 8] *= 1 + T[:, None]
    u[-2:] += 1
    data = noisy(vsi.from_arrays(t=T, x=X, fields={"u": u}), 0.005)
    result = vsi.identify(data, terms=TERMS, region={"x": (0, 7)}, window=(0, 1.65), refine=True)
    assert_refined(result, HEAT, 0.02)
    assert result.settings["refinement"]["misfit"]["u"] < 0.01


@pytest.mark.slow
def test_a_mask_and_a_lost_frame():
    x = np.linspace(0, 10, 31)
    u = arrays(heat_grid(T[:6], x, x))["u"]
    u[:, np.hypot(*np.meshgrid(x - 5, x - 4)) < 1.5] = u[3] = np.nan
    data = noisy(vsi.from_arrays(t=T[:6], x=x, y=x, fields={"u": u}))
    assert_refined(vsi.identify(data, terms=TERMS, refine=True), HEAT, 0.03)


@pytest.mark.slow
def test_points_that_move_between_frames():
    points = [np.random.default_rng(i).uniform(0, 10, (150, 1)) for i in range(len(T))]
    u = [heat(t, p[:, 0]) for t, p in zip(T, points, strict=True)]
    data = noisy(vsi.from_points(t=T, points=points, fields={"u": u}))
    assert_refined(vsi.identify(data, terms=TERMS, refine=True), HEAT, 0.03)


@pytest.mark.slow
def test_a_users_terms_and_a_known_input():
    # u = e^-t cos(kx) + sin(t) solves u_t = ∇²u / k² + 2 sin(s), where sin(s) = cos(t) / 2.
    k, t = 0.3 * np.pi, T[:, None]
    u, s = np.exp(-t) * np.cos(k * X) + np.sin(t), np.arcsin(np.cos(t) / 2) + 0 * X
    source = vsi.term("sin(s)")(lambda w, s: sin(s) * w * dx)
    library = vsi.load_library("patterns").only("lap(u)", "u^2") + vsi.Library([source])
    data = vsi.add_noise(vsi.from_arrays(t=T, x=X, fields={"u": u, "s": s}), sigma={"u": 0.01})
    result = vsi.identify(data, library=library, inputs="s", refine=True)
    assert_refined(result, {"u": {"lap(u)": k**-2, "sin(s)": 2}}, 0.02)


def test_a_candidate_with_no_value_on_the_trajectory_is_left_out():
    data = noisy(heat_grid(T, X))
    plain = Job.of("patterns", "wide").first([data])
    library = vsi.load_library("patterns") + vsi.Library(
        [vsi.term("ln(u)")(lambda w, u: ln(u) * w * dx)]
    )
    problem = Job.of(library, "wide").problem([data])
    problem = replace(problem, assumptions=plain.problem.assumptions)
    assert_refined(Fit(plain.result, problem).finished(refine=True), HEAT, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("correlated", [False, True])
def test_intervals_cover_the_truth(correlated):
    hits, scores, clean = [], [], heat(T[:, None], X[None, ::2])
    for seed in range(10):
        noise = np.random.default_rng(seed).normal(0, 0.1, clean.shape)
        if correlated:  # a fixed pattern, as of a camera, counts only once
            noise = 0.3 * noise + noise[:1]
        data = vsi.from_arrays(t=T, x=X[::2], fields={"u": clean + noise})
        result = vsi.identify(data, terms=TERMS, boundary="natural", refine=True)
        for name, estimate in result.equations["u"].terms.items():
            hits.append(estimate.interval[0] <= HEAT["u"][name] <= estimate.interval[1])
            scores.append((estimate.coefficient - HEAT["u"][name]) / np.ptp(estimate.interval))
    assert np.mean(hits) >= 0.8
    assert np.sqrt(np.mean(np.square(scores))) > 0.1  # an exact interval gives 0.26


SCRIPT = """
import json, sys
from mpi4py import MPI
import dolfinx, numpy as np, vsi_fenicsx as vsi
from vsi_fenicsx.refinement import algebra

t, x = np.linspace(0, 2, 6), np.linspace(0, 10, 60, endpoint=False)
ks = (0, 0.2 * np.pi, 0.6 * np.pi)
waves = lambda t, x: sum(np.cos(k * x) * np.exp(-(0.4 * k * k + 0.3) * t) for k in ks)
line = vsi.from_arrays(t=t, x=x, fields={"u": waves(t[:, None], x)})
square = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (10, 5)], (20, 10))
u = dolfinx.fem.Function(dolfinx.fem.functionspace(square, ("Lagrange", 2)))
recorder = vsi.Recorder()
for time in t:
    u.interpolate(lambda p: waves(time, p[0]) + waves(time, p[1]))
    recorder.add(time, u=u)
cases = {
    "ring": (line, {"boundary": "periodic"}),
    "crop": (line, {"boundary": "unknown", "terms": "lap(u),u"}),
    "mesh": (recorder.snapshots(), {"boundary": "natural", "terms": "lap(u),u"}),
}
found = {}
for case in sys.argv[1:]:
    data, options = cases[case]
    algebra._SMALL = 0 if case == "mesh" else 1000  # the mesh takes the distributed solver
    result = vsi.identify(vsi.add_noise(data, relative=0.02), refine=True, **options)
    assert result.settings["refinement"]["refined"] == ["u"], result
    terms = result.equations["u"].terms
    found[case] = {name: [e.coefficient, *e.interval] for name, e in terms.items()}
vsi.print(json.dumps(found))
"""


@pytest.mark.slow
def test_the_same_answer_on_any_number_of_ranks(run_python, tmp_path):
    (tmp_path / "refine.py").write_text(SCRIPT)

    def answers(*cases, ranks):
        run = run_python("refine.py", *cases, ranks=ranks)
        assert run.returncode == 0, run.stderr
        return json.loads(run.stdout)

    serial = answers("ring", "crop", "mesh", ranks=1)
    for terms in serial.values():
        assert {name: ends[0] for name, ends in terms.items()} == pytest.approx(HEAT["u"], rel=0.05)
    # Three ranks on two cores wait for each other at every message, so they get the least work.
    for found in (answers(*serial, ranks=2), answers("crop", ranks=3)):
        for case, terms in found.items():
            assert terms == {n: pytest.approx(ends, rel=1e-5) for n, ends in serial[case].items()}


@pytest.mark.slow
def test_the_command_saves_and_reports_a_refinement(run_vsi, tmp_path):
    vsi.save(noisy(heat_grid(T, X), 0.1), tmp_path / "heat.npz")
    run = run_vsi("identify", "heat.npz", "--refine", "--json", "r.json", "--report", "r.html")
    assert run.returncode == 0, run.stderr
    assert "Refinement: fitted 1 trajectory" in " ".join(run.stdout.split())
    assert_refined(vsi.load_result(tmp_path / "r.json"), HEAT, 0.1)


@pytest.mark.slow
def test_refine_repeats_the_request_of_a_saved_result(tmp_path):
    data = noisy(heat_grid(T, X))
    options = {
        "terms": TERMS,
        "window": (0, T[-4]),
        "prior": vsi.Prior(bounds={"lap(u)": (0, None)}),
    }
    vsi.identify(data, **options).save(tmp_path / "found.json")
    later = vsi.refine(vsi.load_result(tmp_path / "found.json"), data)
    assert later.equations == vsi.identify(data, refine=True, **options).equations


def test_refine_keeps_the_terms_of_a_result_made_by_hand():
    guess = {name: vsi.Estimate(1.3 * value) for name, value in HEAT["u"].items()}
    result = vsi.refine(vsi.Result({"u": vsi.Equation(guess)}), noisy(heat_grid(T, X)))
    assert_refined(result, HEAT, 0.02)


def test_a_region_that_is_a_function_must_be_given_again():
    data = heat_grid(T, X)
    with pytest.raises(vsi.InputError, match="Give region= again"):
        vsi.refine(vsi.identify(data, terms=TERMS, region=lambda x: x[0] > 1), data)
