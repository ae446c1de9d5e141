"""Whether other terms would do as well."""

from collections.abc import Iterator

from vsi_fenicsx.discovery.checks import Evidence
from vsi_fenicsx.model.diagnostics import COLLINEAR, Diagnostic, diagnostic, joined

_STABLE, _TEMPTING = 0.8, 0.4  # selection frequencies


def check(evidence: Evidence) -> Iterator[Diagnostic]:
    """Look at the collinear models, and at the bootstrap."""
    if not evidence.selects:
        return
    selection, names = evidence.fit.selection, evidence.names
    chosen, named = set(selection.fit.subset), set[int]()
    swaps: dict[str, list[str]] = {}
    for other in (set(fit.subset) for fit in selection.collinear):
        ours, theirs = (" + ".join(names(sorted(s))) for s in (chosen - other, other - chosen))
        swaps.setdefault(ours, []).append(theirs)
        named |= chosen ^ other
    if swaps:
        pairs = [f"{ours} from {' or '.join(dict.fromkeys(swaps[ours]))}" for ours in swaps]
        sentence = (
            f"the data cannot tell {', nor '.join(pairs)}: they fit about equally well. "
            "Add an experiment with another start, or exclude what you know to be absent."
        )
        more = len(selection.collinear[0].subset) - len(chosen)
        yield diagnostic(COLLINEAR, evidence.field, sentence, names(sorted(named)), more_terms=more)
    unsure = {
        j: f"{'keeps' if j in chosen else 'adds'} {names([j])[0]} in {share:.0%}"
        for j, share in enumerate(selection.frequencies)
        if j not in named and (share < _STABLE if j in chosen else share > _TEMPTING)
    }
    if unsure:
        sentence = (
            f"the choice of terms is unstable: resampling {joined([*unsure.values()])} of draws."
        )
        yield diagnostic("unstable-selection", evidence.field, sentence, names(unsure))
