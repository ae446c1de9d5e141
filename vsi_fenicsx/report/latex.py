"""A result as LaTeX."""

import re
import unicodedata

from vsi_fenicsx.model.result import Result
from vsi_fenicsx.report.notation import UNICODE, Notation, printable
from vsi_fenicsx.report.text import all_warnings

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
_SMALL_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho"
_SMALL_GREEK += " sigma tau upsilon phi chi psi omega"
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = {
    # Unicode spells it "lamda".
    unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('MBD', 'MD')}"): name
    for case, names in (("SMALL", _SMALL_GREEK), ("CAPITAL", _CAPITAL_GREEK))
    for name in names.split()
}
_ESCAPES |= {
    character: rf"\ensuremath{{\{name}}}"
    for character, name in {**_GREEK, "∇": "nabla", "∂": "partial"}.items()
}


class _Latex(Notation):
    minus, space, times, infinity = "-", r"\,", r"\times ", r"\infty"
    partial = r"\partial "
    operators = {
        "lap": r"\nabla^{2} ",
        "bilap": r"\nabla^{4} ",
        "grad": r"\nabla ",
        "div": r"\nabla\cdot ",
    }

    def verbatim(self, text: str) -> str:
        return rf"\text{{{''.join(_ESCAPES.get(c, c) for c in printable(text))}}}"

    def symbol(self, name: str) -> str:
        parts = re.fullmatch(r"(\D)([0-9]*)", name)
        if parts and parts[1] in _GREEK:
            letter = rf"{{\{_GREEK[parts[1]]}}}"
        elif parts and parts[1].isascii() and parts[1].isalpha():
            letter = parts[1]
        else:
            return self.verbatim(name)
        return letter + (f"_{{{parts[2]}}}" if parts[2] else "")

    def power(self, base: str, exponent: int) -> str:
        return f"{base.rstrip()}^{{{exponent}}}"

    def fraction(self, top: str, bottom: str) -> str:
        return rf"\frac{{{top}}}{{{bottom}}}"


LATEX = _Latex()


def result_latex(result: Result) -> str:
    """An `align*` environment, which needs amsmath. Warnings come first, as comments."""
    rows = []
    for field, equation in result.equations.items():
        rows.append(LATEX.rate(field) + " &=")
        width, terms = 0, equation.coefficients
        for piece, plain in zip(LATEX.summands(terms), UNICODE.summands(terms), strict=True):
            if width and width + len(plain) > _LINE:
                rows.append(r"&\quad")
                width = 0
            rows[-1] += " " + piece
            width += len(plain) + 1
    comments = "".join(f"% WARNING: {printable(text)}\n" for text in all_warnings(result))
    return comments + "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}\n"
