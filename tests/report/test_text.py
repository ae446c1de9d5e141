import math
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import vsi_fenicsx as vsi
from vsi_fenicsx.library.terms import Layout
from vsi_fenicsx.model.result import Equation, Estimate, Result
from vsi_fenicsx.report.latex import LATEX
from vsi_fenicsx.report.notation import UNICODE
from vsi_fenicsx.report.text import percent

SAMPLE = vsi.load_result(Path(__file__).parents[1] / "samples" / "result_v1.json")
UNKNOWN = (math.nan, math.nan)


def equation(coefficients):
    return Equation({name: Estimate(value, UNKNOWN) for name, value in coefficients.items()})


def test_a_result_prints_as_equations_with_its_warnings_first_and_last():
    lines = str(SAMPLE).splitlines()
    assert "∂C1/∂t = 1.000 ∇²C1 + 0.1000 − 1.000 C1 + 1.000 C1² C2" in lines
    assert "1 0.1000 [0.09910, 0.1009] 85 %" in [" ".join(line.split()) for line in lines]
    assert "Time is continuous." in lines
    assert '  C1: forecast 0.00200, "nothing changes" 0.0800' in lines
    assert "1 WARNING" in lines[0]
    assert lines[-1] == "!! WARNING: The data barely tells 1 from C2."
    assert "WARNING" not in str(replace(SAMPLE, warnings=()))


def test_a_failed_validation_is_a_warning_but_not_a_second_one():
    failed = replace(SAMPLE, validation={"status": "blow-up", "message": "C1 passed 1e9."})
    assert "2 WARNINGS" in str(failed)
    assert "1 WARNING" in str(replace(failed, warnings=("Careful: C1 passed 1e9.",)))


def test_an_equation_may_have_no_terms_or_no_intervals():
    text = str(Result({"u": equation({}), "v": equation({"v": -2})}))
    assert "∂u/∂t = 0\n" in text and "∂v/∂t = −2.000 v\n" in text
    assert "interval" not in text and "nan" not in text


@pytest.mark.parametrize(
    ("name", "unicode", "latex"),
    [
        ("C1^2*C2", "C1² C2", r"C_{1}^{2}\,C_{2}"),
        ("div(u*v*grad(u))", "∇·(u v ∇u)", r"\nabla\cdot (u\,v\,\nabla u)"),
        ("bilap(φ)", "∇⁴φ", r"\nabla^{4} {\phi}"),
        ("lap(u*lap(u))", "∇²(u ∇²u)", r"\nabla^{2} (u\,\nabla^{2} u)"),
        ("lap(u)*v", "(∇²u) v", r"(\nabla^{2} u)\,v"),
        ("lap(u)^2", "(∇²u)²", r"(\nabla^{2} u)^{2}"),
        ("dx(u^2)", "∂(u²)/∂x", r"\frac{\partial (u^{2})}{\partial x}"),
        ("dyyy(u)", "∂³u/∂y³", r"\frac{\partial^{3}u}{\partial y^{3}}"),
        ("flux(xmax)", "flux(xmax)", r"\text{flux(xmax)}"),
        ("u^2.5", "u^2.5", "u^{2.5}"),
        ("lap(u", "lap(u", r"\text{lap(u}"),
        ("50% a_b", "50% a_b", r"\text{50\% a\_b}"),
    ],
)
def test_term_names_become_mathematics_or_stay_as_they_are(name, unicode, latex):
    assert (UNICODE.term(name), LATEX.term(name)) == (unicode, latex)


def test_a_coefficient_multiplies_the_whole_of_a_name():
    assert UNICODE.equation("u", {"u-v": 2, "1/u": -3}) == "∂u/∂t = 2.000 (u − v) − 3.000 (1/u)"


@given(st.floats(allow_nan=False, min_value=-1e300, max_value=1e300))
def test_a_printed_number_reads_back_to_four_digits(value):
    plain = UNICODE.number(value).replace("×10", "e")
    plain = plain.translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−", "0123456789--"))
    assert float(plain) == pytest.approx(value, rel=5.01e-4, abs=0)


def test_a_narrow_interval_and_a_rare_miss_are_not_rounded_away():
    result = Result({"u": Equation({"u": Estimate(1.0, (0.999998, 1.000002))})})
    assert "[0.99999800, 1.0000020]" in str(result)
    assert [percent(share) for share in (0, 0.001, 0.999, 1)] == ["0 %", "1 %", "99 %", "100 %"]


@given(st.text(st.characters(max_codepoint=0xA0) | st.sampled_from("\x1b\u202e\u2028\ud800")))
def test_no_name_reaches_the_terminal_as_a_control_or_latex_as_a_command(name):
    result = Result({name: equation({name: 1.0})}, (name,), settings={"decisions": [name]})
    assert str(result).replace("\n", "").isprintable()
    comment, begin, row, end = result.latex().splitlines()
    assert comment.startswith("%") and (begin, end) == (r"\begin{align*}", r"\end{align*}")
    unescaped = re.sub(r"\\[#$%&_{}]", "", row)
    assert unescaped.count("&") == 1 and not set("#$%~") & set(unescaped)
    assert unescaped.count("{") == unescaped.count("}")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_fits_the_page(tmp_path):
    terms = vsi.load_library("transport").terms(Layout(("C1", "μ"), 1, ("xmin",)))
    odd = equation({r"\stop{": 1e-7, "$#&^~_%}<λ>|": -2.0, "lap(cell_density)": 3e9})
    equations = {"C1": equation({t.name: -1.5 for t in terms}), "a_b": odd, "μ": equation({})}
    body = Result(equations, ("Two\nlines \\stop",)).latex()
    (tmp_path / "a.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{amsmath}}\\begin{{document}}\n{body}\\end{{document}}"
    )
    command = [
        "pdflatex",
        "-halt-on-error",
        "-no-shell-escape",
        "-interaction=nonstopmode",
        "a.tex",
    ]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stdout
    assert r"Overfull \hbox" not in run.stdout
