"""Terms typed as text: the parser, its errors, and each kind of term against its strong form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import vsi_fenicsx as vsi
from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.library.facts import facts_of
from vsi_fenicsx.library.syntax import parse
from vsi_fenicsx.library.terms import Layout
from vsi_fenicsx.library.text import text_term
from vsi_fenicsx.report.latex import LATEX
from vsi_fenicsx.report.notation import UNICODE

SIDES = {"xmin": 1, "xmax": 2, "ymin": 3, "ymax": 4}
LAYOUT = Layout(("u", "v"), 2, tuple(SIDES))
WORDS = "u v x t K 2 0 1e9 .5 + - * / ^ ( ) ) , xmin é $"
WORDS += " lap( dx( dxy( div( grad( exp( max( f( dt( flux("
OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


@settings(max_examples=400)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=9).map("".join) | st.text(max_size=12))
def test_any_text_is_a_term_or_a_clear_error(text):
    assert isinstance(UNICODE.term(text), str)
    assert LATEX.term(text).count("{") - LATEX.term(text).count(r"\{") == LATEX.term(text).count(
        "}"
    ) - LATEX.term(text).count(r"\}")
    try:
        facts = facts_of(text_term(text, LAYOUT), LAYOUT.fields, 2, SIDES)
    except vsi.InputError as error:
        message = str(error)
        assert "Cannot read this term" in message or "is faulty" in message
    else:
        assert 0 <= facts.order <= 6


def value(node):
    if node.kind == "number":
        return float(node.text)
    values = [*map(value, node.parts)]
    if node.kind == "negative":
        return -values[0]
    return OPERATIONS[node.kind](*values)


@given(
    st.lists(st.tuples(st.sampled_from("+-*/"), st.integers(1, 9), st.integers(1, 3)), max_size=8)
)
def test_precedence_is_that_of_arithmetic(steps):
    text, summands = "-2^2", [-4.0]
    for sign, base, power in steps:
        text += f" {sign} {base}^{power}"
        if sign in "+-":
            summands.append(OPERATIONS[sign](0.0, base**power))
        else:
            summands[-1] = OPERATIONS[sign](summands[-1], base**power)
    assert value(parse(text)) == pytest.approx(sum(summands))


@pytest.mark.parametrize(
    ("text", "at", "words"),
    [
        ("lap(U)", 4, "Did you mean u?"),
        ("lapp(u)", 0, "Did you mean lap?"),
        ("u*dx(v", 6, "ends too early"),
        ("2 u", 2, "a * or a comma"),
        ("u*dz(v)", 2, "only the axes x, y"),
        ("u*flux(top)", 7, "the boundaries are"),
        ("rate*u", 0, "not known"),
        ("__import__(u)", 0, "not known"),
    ],
)
def test_a_slip_is_pointed_at(text, at, words):
    with pytest.raises(vsi.InputError) as caught:
        text_term(text, LAYOUT)
    reason, shown, pointer = str(caught.value).splitlines()
    assert words in reason
    assert (shown.strip(), pointer.index("^") - shown.index(text)) == (text, at)


@pytest.mark.parametrize(
    ("text", "words"),
    [("u+" * 10**6 + "u", "too long"), ("(" * 99 + "u" + ")" * 99, "nested")],
    ids=["long", "deep"],
)
def test_overlong_text_is_refused(text, words):
    with pytest.raises(vsi.InputError, match=words):
        text_term(text, LAYOUT)


def columns(terms, fields, radial=0, cells=24):
    """∫ w · term for a bump w, with exact auxiliary fields."""
    domain = replace(
        grid_domain([np.linspace(1, 2, cells + 1)] * 2, 3, MPI.COMM_SELF), radial=radial
    )
    form, (x, y) = FusedForm(domain, ("u", "v"), terms), domain.points.T
    form.time.value = 0.5
    for key, function in (form.fields | form.auxiliaries).items():
        function.x.array[:] = fields(key, x, y)
    return bump(x, y) @ form.assemble()[:, : len(terms)]


def bump(x, y):
    return (np.sin(np.pi * x) * np.sin(np.pi * y)) ** 4 * (x + y * y)


def exponentials(key, x, y):
    """u = exp(2x − y) and v = exp(x + 3y), whose derivatives are multiples of them."""
    if isinstance(key, str):
        return np.exp(2 * x - y) if key == "u" else np.exp(x + 3 * y)
    root = key
    while not isinstance(root, str):
        root = root[0]
    squares = np.square([2, -1] if root == "u" else [1, 3])
    return -(squares.sum() if key[1] is None else squares[key[1]]) * exponentials(key[0], x, y)


STRONG = {
    "lap(u)": lambda u, v, x: 5 * u,
    "dx(u)/x": lambda u, v, x: 2 * u / x,
    "exp(-t)*u": lambda u, v, x: np.exp(-0.5) * u,
    "x*lap(v)": lambda u, v, x: 10 * x * v,
    "dxx(u)": lambda u, v, x: 4 * u,
    "dxy(u*v)": lambda u, v, x: 6 * u * v,
    "dyy(v^2)": lambda u, v, x: 36 * v * v,
    "dxxx(u)": lambda u, v, x: 8 * u,
    "v*dy(u)": lambda u, v, x: -u * v,
    "grad(v)^2": lambda u, v, x: 10 * v * v,
    "div(v*grad(u))": lambda u, v, x: 4 * u * v,
    "div(u^3*grad(lap(u)))": lambda u, v, x: 100 * u**4,
    "bilap(v)": lambda u, v, x: 100 * v,
    "trilap(u)": lambda u, v, x: 125 * u,
    "lap(u^2-lap(v))": lambda u, v, x: 20 * u * u - 100 * v,
    "u^2/v": lambda u, v, x: u * u / v,
    "max(u,5)": lambda u, v, x: np.maximum(u, 5),
}


def integrals(strong, radial=0):
    nodes, weights = np.polynomial.legendre.leggauss(120)
    x, y = np.meshgrid(1.5 + nodes / 2, 1.5 + nodes / 2, indexing="ij")
    u, v = (exponentials(name, x, y) for name in "uv")
    return [weights @ (bump(x, y) * f(u, v, x) * x**radial) @ weights / 4 for f in strong]


@pytest.mark.slow
def test_typed_and_shipped_terms_equal_their_strong_forms():
    shipped = [term for term in vsi.load_library("general").terms(LAYOUT) if term.name in STRONG]
    terms = [*(text_term(text, LAYOUT) for text in STRONG), *shipped]
    assert len(shipped) == 12
    expected = integrals([STRONG[term.name] for term in terms])
    assert columns(terms, exponentials) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("radial", [1, 2])
def test_a_radial_geometry_changes_lap_and_div_alone(radial):
    strong = {
        "lap(u)": lambda u, v, x: (5 + 2 * radial / x) * u,
        "div(v*grad(u))": lambda u, v, x: (4 + 2 * radial / x) * u * v,
        "dxx(u)": STRONG["dxx(u)"],
        "dx(u)/x": STRONG["dx(u)/x"],
    }
    found = columns([text_term(text, LAYOUT) for text in strong], exponentials, radial)
    assert found == pytest.approx(integrals(strong.values(), radial), rel=1e-3)
