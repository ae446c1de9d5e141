"""A result as LaTeX."""

import re
import unicodedata

from vsi_fenicsx.library.terms import GREEK
from vsi_fenicsx.model.result import Condition, Result
from vsi_fenicsx.model.tabulation import bare_terms
from vsi_fenicsx.report.notation import UNICODE, Notation, printable
from vsi_fenicsx.report.studies import titled_parts
from vsi_fenicsx.report.text import all_warnings
from vsi_fenicsx.report.unknowns import function_line

_LINE = 64  # characters of the same line in Unicode, which is about as wide
_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_CASES = {name: "SMALL" if name.islower() else "CAPITAL" for name in GREEK}
_GREEK = {
    # Unicode spells it "lamda".
    unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('MBD', 'MD')}"): name
    for name, case in _CASES.items()
}
_ESCAPES |= {
    character: rf"\ensuremath{{\{name}}}"
    for character, name in {**_GREEK, "∇": "nabla", "∂": "partial"}.items()
}


class _Latex(Notation):
    minus, space, times, infinity = "-", r"\,", r"\times ", r"\infty"
    partial, dot, bars = r"\partial ", r"\cdot ", r"\lvert {}\rvert"
    about = r"&\approx"
    operators = {
        "lap": r"\nabla^{2} ",
        "bilap": r"\nabla^{4} ",
        "trilap": r"\nabla^{6} ",
        "grad": r"\nabla ",
        "div": r"\nabla\cdot ",
    }

    def verbatim(self, text: str) -> str:
        return rf"\text{{{''.join(_ESCAPES.get(c, c) for c in printable(text))}}}"

    def symbol(self, name: str) -> str:
        parts = re.fullmatch(r"(\D+)([0-9]*)", name)
        if parts and _GREEK.get(parts[1], parts[1]) in GREEK:
            letter = rf"{{\{_GREEK.get(parts[1], parts[1])}}}"
        elif parts and len(parts[1]) == 1 and parts[1].isascii() and parts[1].isalpha():
            letter = parts[1]
        else:
            return self.verbatim(name)
        return letter + (f"_{{{parts[2]}}}" if parts[2] else "")

    def power(self, base: str, exponent: int) -> str:
        return f"{base.rstrip()}^{{{exponent}}}"

    def raised(self, base: str, exponent: str) -> str:
        return f"{base.rstrip()}^{{{exponent}}}"

    def function(self, name: str) -> str:
        return rf"\operatorname{{{name}}}"

    def fraction(self, top: str, bottom: str) -> str:
        return rf"\frac{{{top}}}{{{bottom}}}"


LATEX = _Latex()


def result_latex(result: Result) -> str:
    """An `align*` environment, which needs amsmath. Warnings come first, as comments."""
    rows = []
    for title, part in titled_parts(result):
        rows += [rf"&{LATEX.verbatim(title + ':')}"] * bool(title) + _rows(part)
    comments = "".join(f"% WARNING: {printable(text)}\n" for text in all_warnings(result))
    return comments + "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}\n"


def _rows(result: Result | Condition) -> list[str]:
    rows = []
    for field, equation in result.equations.items():
        rows.append(LATEX.rate(field, equation.time_order) + " &=")
        width, terms, bare = 0, equation.coefficients, bare_terms(result, equation)
        for piece, plain in zip(
            LATEX.summands(terms, bare, equation.digits),
            UNICODE.summands(terms, bare, equation.digits),
            strict=True,
        ):
            if width and width + len(plain) > _LINE:
                rows.append(r"&\quad")
                width = 0
            rows[-1] += " " + piece
            width += len(plain) + 1
    rows += [f"{LATEX.symbol(n)} &= {LATEX.number(p.value)}" for n, p in result.parameters.items()]
    rows += [function_line(n, f, LATEX) for n, f in result.functions.items() if f.formula]
    return rows
