"""Whether the frames are close enough, and the noise low enough, to fix the coefficients."""

from collections.abc import Iterator

import numpy as np

from vsi_fenicsx.discovery.checks import Evidence
from vsi_fenicsx.model.diagnostics import Diagnostic, coarse_frames, diagnostic, too_noisy

_TIME_ERROR = 0.02
_SMOOTH = 2  # modes of a function that count as terms
_HIDDEN_TERM = 1e-3  # if a term must gain more than this share, real ones go unseen


def check(evidence: Evidence) -> Iterator[Diagnostic]:
    """Look at the parts of the intervals, and at the faintest term that would be selected."""
    field, fit, selection = evidence.field, evidence.fit, evidence.fit.selection
    names, sizes = evidence.names(selection.fit.subset), evidence.sizes
    excess = fit.time_error > np.maximum(_TIME_ERROR * sizes, selection.half_widths / 2)
    if excess.any():
        shifts = np.where(excess, fit.time_error / (sizes + 1e-300), 0)
        yield coarse_frames(field, names[np.argmax(shifts)], shifts.max(), refined=False)
    yield from too_noisy(
        field, dict(zip(names, zip(sizes, fit.half_widths, strict=True), strict=True))
    )
    # A function's finest modes are always mostly noise, and its smoothing sees to them.
    terms = [evidence.problem.terms[fit.target.free[j]] for j in selection.fit.subset]
    plain = [
        j
        for j, t in zip(selection.fit.subset, terms, strict=True)
        if getattr(t, "mode", 0) < _SMOOTH
    ]
    if selection.system.fit(plain).freedom > len(plain) + 2:
        yield diagnostic(
            "noisy-terms",
            field,
            "there is too much noise: it is most of some terms, whose coefficients may come out "
            "too small.",
        )
    faintest = selection.criterion.threshold / (selection.criterion.signal or 1.0)
    if evidence.selects and faintest > _HIDDEN_TERM:
        share = min(np.sqrt(faintest), 1)
        sentence = (
            f"noise and misfit would hide a term that adds less than {share:.0%} to the time "
            "derivative, so the equation may be incomplete."
        )
        yield diagnostic("hidden-term", field, sentence, share=share)
