from math import comb

import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from ufl import dS, dx

import vsi_fenicsx as vsi
from vsi_fenicsx.cli import main
from vsi_fenicsx.data.snapshots import side_names
from vsi_fenicsx.library.catalogue import split_names
from vsi_fenicsx.library.facts import facts_of
from vsi_fenicsx.library.loading import installed_names
from vsi_fenicsx.library.terms import Layout

PAPER = Layout(("C1", "C2"), 2, side_names(2))
PATTERNS = vsi.load_library()
CHEMOTAXIS = """
from ufl import dot, dx, grad
from vsi_fenicsx import term

@term("chemotaxis")
def chemotaxis(w, C1, C2):
    return -C1 * dot(grad(C2), grad(w)) * dx

@term("hidden")
def _hidden(w):
    return w * dx
"""

# Names that begin one another, or are those of operators and coordinates.
field_names = st.sampled_from(["u", "u2", "u_u", "C1", "C10", "φ", "lap", "grad", "n", "x1"])
layouts = st.builds(
    lambda fields, dim: Layout(tuple(fields), dim, side_names(dim)),
    st.lists(field_names, min_size=1, max_size=3, unique=True),
    st.integers(1, 3),
)


def names(library, layout=PAPER):
    return [term.name for term in library.terms(layout)]


def test_the_default_library_is_the_papers_38():
    listed = names(PATTERNS)
    assert len(listed) == 38
    documented = "1 C1 C1^2*C2 lap(C1) div(C1*C2*grad(C1)) bilap(C1) lap(C1*lap(C1)) flux(ymin)"
    assert set(documented.split()) <= set(listed)


@given(layouts)
def test_shipped_libraries_have_every_term_once(layout):
    n, dim = len(layout.fields), layout.dim
    products = comb(n + 3, 3)
    patterns = products * (n + 1) + 2 * n + 2 * dim
    assert len(names(PATTERNS, layout)) == patterns
    assert len(names(vsi.load_library("transport"), layout)) == patterns + dim * (products - 1 + n)


@given(layouts, st.data())
def test_a_term_is_found_whatever_its_spaces_and_powers(layout, data):
    name = data.draw(st.sampled_from(names(PATTERNS, layout)))
    typed = " " + name.replace("*", " * ").replace("^", "**").replace("(", "( ")
    assert PATTERNS.find(layout, [typed])[0].name == name


def test_factors_may_come_in_any_order_but_operators_stay_apart():
    typed = ["C2*C1^2", "div(C2*C1*grad(C2))", "div(C2*grad(C1))", "div(C1*grad(C2))"]
    found = [term.name for term in PATTERNS.find(PAPER, typed)]
    assert found == ["C1^2*C2", "div(C1*C2*grad(C2))", *typed[2:]]


@pytest.mark.parametrize(
    "pair", [("u*v^n", "v*u^n"), ("1/u*v", "1/v*u"), ("u^-v*c", "u^-c*v"), ("u*v[0]", "v*u[0]")]
)
def test_names_that_mean_different_things_are_never_merged(pair):
    library = vsi.load_library([vsi.Term(name, lambda v: v.w * dx) for name in pair])
    assert names(library) == list(pair)


def test_an_unknown_term_suggests_the_nearest():
    with pytest.raises(vsi.InputError, match=r"Did you mean lap\(C1\)"):
        PATTERNS.find(PAPER, ["lapl(C1)"])


@given(st.lists(st.sampled_from([*names(PATTERNS), "flux(?)", "?C2?"]), min_size=1, max_size=4))
def test_only_and_without_split_a_library_and_add_up_to_it(patterns):
    kept, dropped = PATTERNS.only(*patterns), PATTERNS.without(*patterns)
    assert not set(names(kept)) & set(names(dropped))
    assert sorted(names(kept + dropped)) == sorted(names(PATTERNS))
    assert {name for name in patterns if "?" not in name} <= set(names(kept))
    assert split_names(" , ".join([*patterns, "f(a,b)"])) == [*patterns, "f(a,b)"]


def test_a_star_multiplies_and_a_pattern_must_match():
    assert names(PATTERNS.only("C1*C2", "flux(x?)")) == ["C1*C2", "flux(xmin)", "flux(xmax)"]
    with pytest.raises(vsi.InputError, match="no term"):
        names(PATTERNS.without("flux(z?)"))


def test_of_two_terms_with_one_name_the_later_wins():
    mine = vsi.Term("C1", lambda v: 2 * v["C1"] * v.w * dx)
    library = vsi.load_library(["patterns", mine])
    assert names(library) == names(PATTERNS) and library.find(PAPER, ["C1"]) == [mine]


def test_an_endless_family_is_refused():
    @vsi.family
    def endless(layout):
        while True:
            yield vsi.Term("1", lambda v: v.w * dx)

    with pytest.raises(vsi.InputError, match="more than 2000 terms"):
        names(vsi.load_library(endless))


def test_a_file_gives_its_public_terms_and_adds_to_others(tmp_path):
    (path := tmp_path / "mine.py").write_text(CHEMOTAXIS)
    assert names(vsi.load_library(path)) == ["chemotaxis"]
    both = vsi.load_library(f"patterns+{path}")
    assert names(both) == [*names(PATTERNS), "chemotaxis"]
    assert both.names == ("patterns", "mine.py")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.py", None, "no library or file .* patterns, transport"),
        ("a.txt", CHEMOTAXIS, "ends in .py"),
        ("a.py", "x = 1", "defines no terms"),
        ("a.py", "\n\n1 / 0", "line 3: ZeroDivisionError"),
        ("a.py", "\ndef f(:", "SyntaxError.*line 2"),
        ("a.py", "raise SystemExit(0)", "does not load"),
        ("a.py", CHEMOTAXIS.replace('("chemotaxis")', ""), "line 5: A term needs a name"),
    ],
    ids=range(7),
)
def test_a_file_that_does_not_load_says_why(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(vsi.InputError, match=cause):
        vsi.load_library(tmp_path / name)


@pytest.mark.parametrize("source", [None, 3, b"patterns", [lambda w: w * dx]], ids=range(4))
def test_what_is_no_library_is_bad_input(source):
    with pytest.raises(vsi.InputError, match="not a library"):
        vsi.load_library(source)


def test_an_installed_package_offers_libraries_through_entry_points(tmp_path, monkeypatch):
    (tmp_path / "cell_forms.py").write_text(CHEMOTAXIS)
    (info := tmp_path / "cell_forms-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: cell_forms\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[vsi_fenicsx.libraries]\ncells = cell_forms\none = cell_forms:_hidden\n"
        "broken = cell_forms:absent\nundecorated = cell_forms:dx.integral_type\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert {"cells", "patterns"} <= set(installed_names())
    assert names(vsi.load_library("cells+one")) == ["chemotaxis", "hidden"]
    for name in ("broken", "undecorated"):
        with pytest.raises(vsi.InputError, match=name):
            vsi.load_library(name)


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (lambda w, C1: C1 * w, "multiply the integrand by dx"),
        (lambda w, C1: C1 * dx, "must contain the test function"),
        (lambda w: w * w * dx, "linear in w"),
        (lambda w, C1: (w + C1) * dx, "linear in w"),
        (lambda w, n: n * w * dx, "field 'n', but the data has C1, C2"),
        (lambda w, ds: w * ds("rim"), "boundary 'rim'"),
        (lambda w: w("+") * dS, "only over cells"),
        (lambda w: w * dx(1), "whole domain"),
        (lambda w: w * ufl.ds(7), "no boundary"),
        (lambda w, C1: vsi.auxiliary(2 * C1) * w * dx, "not an expression"),
        (lambda w, C1: vsi.auxiliary(C1, 2) * w * dx, "no axis 2"),
        (lambda w, C1: ufl.div(ufl.grad(C1)) * w * dx, "Integrate by parts"),
        (lambda w, C1, C2: (C2 * C1.dx(0)).dx(1) * w * dx, "second derivative"),
        (lambda w, C1: C1 * w.dx(0).dx(0) * dx, "second derivative"),
        (lambda w: {}["key"], "KeyError"),
    ],
)
def test_a_faulty_form_is_reported_by_name(form, cause):
    with pytest.raises(vsi.InputError, match=f"'mine'.*{cause}"):
        facts(vsi.term("mine")(form))


def facts(term):
    return facts_of(term, PAPER.fields, 2, {name: i for i, name in enumerate(PAPER.boundaries, 1)})


@pytest.mark.parametrize(
    ("name", "order", "complexity"),
    [
        ("C1^2*C2", 0, 2),
        ("flux(ymin)", 0, 0),
        ("dx(C1^2)", 1, 1),
        ("lap(C2)", 2, 0),
        ("div(C1*grad(C2))", 2, 1),
        ("dxxx(C1)", 3, 0),
        ("bilap(C1)", 4, 0),
        ("lap(C1*lap(C1))", 4, 1),
    ],
)
def test_facts_come_from_the_form_and_not_the_name(name, order, complexity):
    (term,) = vsi.load_library("transport").find(PAPER, [name])
    found = facts(vsi.Term("mine", term.form, term.conservative))
    assert found == facts(term)
    assert (found.order, found.complexity) == (order, complexity)


def test_a_form_may_use_position_time_and_boundaries():
    @vsi.term("pulse")
    def pulse(w, C1, x, t, normal, ds, rate=2.0):
        return ufl.exp(-rate * t) * x[1] * normal[0] * C1 * w * ds("xmax")

    assert (facts(pulse).boundaries, facts(pulse).fields) == ({"xmax"}, ("C1",))


def test_only_transport_terms_count_as_conservative():

    terms = vsi.load_library("transport").terms(Layout(("u",), 1, ("xmin",)))
    sources = [t.name for t in terms if not facts_of(t, ["u"], 1, {"xmin": 1}).conservative]
    assert sources == ["1", "u", "u^2", "u^3"]


def test_the_command_lists_terms_for_names_or_for_data(tmp_path, capsys):
    def listed(*arguments):
        assert main(["terms", *map(str, arguments)]) == 0
        return [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:]]

    assert listed() == names(PATTERNS)
    (mine := tmp_path / "mine.py").write_text(CHEMOTAXIS)
    assert listed("--library", "patterns", "--library", mine) == [*names(PATTERNS), "chemotaxis"]
    fluxes = listed("--fields", "u", "--dim", 3, "--only", "flux(?)", "--exclude", "?min)")
    assert fluxes == ["flux(xmax)", "flux(ymax)", "flux(zmax)"]
    t, x = np.arange(3.0), np.arange(8.0)
    np.savez(tmp_path / "a.npz", t=t, x=x, n=np.outer(t, x))
    assert listed(tmp_path / "a.npz") == names(PATTERNS, Layout(("n",), 1, side_names(1)))


def test_the_command_refuses_a_faulty_form_and_bad_names(tmp_path, capsys):
    (mine := tmp_path / "mine.py").write_text(CHEMOTAXIS.replace(" * dx", ""))
    assert main(["terms", "--library", str(mine)]) == 2
    assert "'chemotaxis' is faulty" in capsys.readouterr().err
    assert main(["terms", "--fields", "u,u"]) == 2
