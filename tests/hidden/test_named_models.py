"""The named models of photobleaching, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from unseen import X, bleached, measured

import vsi_fenicsx as vsi

NAMES = ("diffusion", "immobile", "binding")
KINDS = {"diffusion": {}, "immobile": {"still": 0.2}, "binding": {"on": 0.5, "off": 0.2}}


def film(kind, seed=0, diffusivity=2.0):
    t, free, bound = bleached(diffusivity, **KINDS[kind])
    return measured(t, free + bound, 0.003, seed)


@pytest.mark.parametrize("kind", NAMES)
def test_the_true_model_ranks_first(kind):
    comparison = vsi.compare(film(kind), {name: name for name in NAMES})
    assert comparison.models[0].name == kind
    assert comparison.models[0].weight > 0.9
    assert comparison.divergence.field == "u"


@pytest.mark.slow
def test_fast_binding_does_not_win_by_hiding_noise(monkeypatch):
    monkeypatch.setattr("vsi_fenicsx.study.comparing._between_fits", lambda *_: None)
    t, x = np.arange(30) / 10, np.linspace(-6, 6, 40)
    widths = 2 + 4 * t[:, None, None]
    u = 1 - 1.4 / widths * np.exp(-np.add.outer(x**2, x**2) / widths)
    u += np.random.default_rng(0).normal(0, 0.015, u.shape)
    data = vsi.from_arrays(t=t, x=x, y=x, fields={"u": u})
    assert vsi.compare(data, {name: name for name in NAMES}).models[0].name == "diffusion"


@pytest.mark.parametrize("seed", range(3))
def test_an_open_view_does_not_bias_binding(seed):
    data = film("binding", seed)
    crop = vsi.from_arrays(t=data.times, x=X[12:84], fields={"u": data["u"][:, 12:84]})
    terms = vsi.identify(crop, terms="binding").equations["free"].terms
    for term, value in {"lap(free)": 2.0, "free": -0.5, "bound": 0.2}.items():
        assert terms[term].coefficient == pytest.approx(value, rel=0.1)
        assert abs(terms[term].coefficient - value) < np.ptp(terms[term].interval)


def test_the_immobile_share_has_an_interval():
    result = vsi.identify(film("immobile"), terms="immobile")
    low, high = result.settings["shares"]["immobile"]["interval"]
    assert 0.19 < low < 0.2 < high < 0.21
    assert result.coefficients["mobile"]["lap(mobile)"] == pytest.approx(2, rel=0.02)
    whole, truth = vsi.reconstruct(result, film("immobile")), bleached(still=0.2)[2]
    assert np.std(whole["immobile"] - truth) < 0.1 * truth.std()
    assert "selected." not in str(result)


@pytest.mark.parametrize("units", [{}, {"u": "counts"}])
def test_the_rates_of_binding_are_per_time(units):
    data = replace(film("binding"), units={"t": "s", "x": "µm", **units})
    terms = vsi.identify(data, terms="binding").equations["free"].terms
    assert [each.unit for each in terms.values()] == ["µm²/s", "1/s", "1/s"]


def test_a_term_of_that_name_keeps_its_meaning():
    @vsi.term("binding")
    def binding(w, u):
        return -ufl.dot(ufl.grad(u), ufl.grad(w)) * ufl.dx

    result = vsi.identify(film("diffusion"), library=vsi.Library([binding]), terms="binding")
    assert result.coefficients == {"u": {"binding": pytest.approx(2, rel=0.01)}}


def test_conditions_get_their_own_rates():
    films = [
        film("immobile", seed, value).labelled(dose=dose)
        for seed, (dose, value) in enumerate([(0, 2.0), (0, 2.1), (1, 1.0), (1, 1.05)])
    ]
    study = vsi.identify(films, terms="immobile", by="dose")
    assert study.at(dose=1).coefficients["mobile"]["lap(mobile)"] == pytest.approx(1.025, rel=0.02)
    assert vsi.reconstruct(study, films[2])["immobile"].std(axis=0).max() < 1e-9


def test_scattered_points():
    t, free, bound = bleached(still=0.2)
    rng = np.random.default_rng(0)
    chosen = [np.sort(rng.choice(len(X), 80, replace=False)) for _ in t]
    values = [(free + bound)[i, own] + rng.normal(0, 0.003, 80) for i, own in enumerate(chosen)]
    data = vsi.PointSnapshots(
        times=t, points=[X[own, None] for own in chosen], fields={"u": values}
    )
    result = vsi.identify(data, terms="immobile")
    assert result.coefficients["mobile"]["lap(mobile)"] == pytest.approx(2, rel=0.03)
    assert vsi.reconstruct(result, data).read("mobile", 5).shape == (80,)


@pytest.mark.slow
def test_the_command_on_any_ranks(run_vsi, tmp_path):
    vsi.save(film("binding"), tmp_path / "film.npz")
    flags = ["--terms", "binding", "--json", "r.json", "--save-fields", "all.npz"]
    answers = []
    for ranks, more in ((1, ["--report", "r.html", "--plot", "r.png"]), (2, []), (3, [])):
        run = run_vsi("identify", "film.npz", *flags, *more, ranks=ranks)
        assert run.returncode == 0, run.stderr
        answers.append(vsi.load_result(tmp_path / "r.json").coefficients["free"])
    assert answers[1] == pytest.approx(answers[0], rel=1e-6) == answers[2]
    bound = bleached(**KINDS["binding"])[2]
    assert np.abs(vsi.load(tmp_path / "all.npz")["bound"] - bound).max() < 0.03
    run = run_vsi("simulate", "r.json", "--initial", "film.npz", "--forecast", "--out", "f.npz")
    assert run.returncode == 0, run.stderr
    assert np.abs(vsi.load(tmp_path / "f.npz")["bound"] - bound).max() < 0.03
    run = run_vsi("compare", "film.npz", "--model", "diffusion", "--model", "binding")
    assert run.stdout.splitlines()[1].split()[0] == "binding", run.stderr
