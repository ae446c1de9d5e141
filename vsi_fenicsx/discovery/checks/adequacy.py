"""Whether the terms explain the data, in every experiment, and can be run."""

from collections.abc import Iterator

import numpy as np

from vsi_fenicsx.discovery.checks import Evidence
from vsi_fenicsx.model.diagnostics import DISAGREEMENT, Diagnostic, diagnostic, joined
from vsi_fenicsx.selection.criterion import UNEXPLAINED

_CLEAR_GAIN = 8.0  # a term stands out if it gains this many times the error that is left


def check(evidence: Evidence) -> Iterator[Diagnostic]:
    """Look at the residual, the experiments one by one, and the signs."""
    field, selection = evidence.field, evidence.fit.selection
    best, share = selection.fit, np.sqrt(evidence.fit.unexplained_share)
    who = "these terms do not explain"
    advice = "A term may be missing, or the data may be too coarse"
    if evidence.selects:
        who = "no candidate explains"
        advice = "A term may be missing from the library, or the data may be too coarse"
    advice += " or not follow a PDE" * evidence.selects + f".{evidence.hint}"
    if share**2 > UNEXPLAINED:
        what = f"a residual of {share:.0%} of the time derivative, which is not noise"
        yield diagnostic("residual", field, f"{who} {what}. {advice}", share=share)
    elif evidence.selects and best.subset:
        # Terms that stand in for a missing one leave an error not much smaller than their gain.
        least = _CLEAR_GAIN * selection.unexplained
        weak = evidence.names(j for j, gain in selection.gains.items() if gain < least)
        if weak or selection.is_improvable:
            what = "a small residual that is not noise"
            what += f", and {joined(weak)} may only imitate it" if weak else ""
            yield diagnostic("small-residual", field, f"{who} {what}. {advice}", weak, share=share)
    if evidence.fit.heterogeneity:
        number, i, value = evidence.fit.heterogeneity
        source = evidence.problem.experiments[number].source
        terms = evidence.names([best.subset[i]])
        sentence = (
            f"the experiments disagree: alone, number {number + 1} ({source}) gives {value:.3g} "
            f"for {terms[0]}, not {best.coefficients[i]:.3g}. Fit them apart."
        )
        yield diagnostic(DISAGREEMENT, field, sentence, terms, experiment=number, value=value)
    coefficients = {name: each.coefficient for name, each in evidence.estimates.items()}
    if name := evidence.problem.amplifying(field, coefficients):
        sentence = (
            f"the equation is ill-posed: with this sign, {name} makes ever shorter waves grow ever "
            "faster. A term that damps them is missing, or the frames are in reverse order."
        )
        yield diagnostic("ill-posed", field, sentence, [name])
