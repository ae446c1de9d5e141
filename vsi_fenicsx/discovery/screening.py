"""Screen a wider library under a narrower one's weights, which costs one pass over the data."""

from collections.abc import Sequence
from dataclasses import replace

from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.discovery.equation_fit import EquationFit
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.regression import Regression
from vsi_fenicsx.selection.criterion import criterion, unexplained
from vsi_fenicsx.selection.fits import Fit, System
from vsi_fenicsx.selection.reweighting import candidates

_GAIN = 2.0  # a larger model must leave this many times less of the loss that is not noise
_REACH = 4  # terms more than the model at hand has
_POOL = 16  # new terms for each equation


def promising(found: Regression, wider: Problem) -> Problem | None:
    """`wider` with only those of its new terms that good models have. Collective.

    Returns:
        None if no new term makes a plainer equation, or one that fits much better.
    """
    rows, known = found.rows(wider), set(found.problem.names) - found.problem.reserve

    def pool() -> set[str]:
        names, helps = set[str](), False
        for target in wider.targets:
            own = [wider.names[j] for j in target.free]
            present = [own.index(t) for t in found.result.equations[target.field].terms if t in own]
            system = found.system(target.field, rows[target.field], target.priors)
            better, fits = _ranked(system, present, found.fits[target.field])
            helps |= better and any(own[i] not in known for i in fits[0].subset)
            new = dict.fromkeys(own[i] for fit in fits for i in fit.subset if own[i] not in known)
            names |= {*[*new][: max(_POOL, len(fits[0].subset))]}
            names |= {own[i] for i in (*target.priors.kept, *target.priors.bounds)}
            names |= {wider.names[j] for j in target.fixed}
        return names if helps else set()

    if not (names := on_root(pool, wider.comm)):
        return None
    names |= known | {name for name, facts in wider.facts.items() if facts.on_boundary}
    terms = [term for term in wider.terms if term.name in names]
    return replace(
        wider, terms=terms, elsewhere=[*wider.elsewhere, *sorted(set(wider.names) - names)]
    )


def _ranked(system: System, present: Sequence[int], found: EquationFit) -> tuple[bool, list[Fit]]:
    """Whether the best model is worth a full search, and the good models, best first."""
    selection, start = found.selection, system.fit(present)
    rows, scale = sum(w.size for w in selection.weighting.weights), selection.weighting.noise_scale
    fits = [start, *candidates(system, rows, [start], len(present) + _REACH + 8 * (not present))]
    scores = criterion(fits, selection.criterion.signal, rows, scale, start).scores(fits).round(6)
    fits = [fits[i] for i in scores.argsort(kind="stable")]
    gains = _GAIN * unexplained(fits[0], rows, scale) < max(
        unexplained(start, rows, scale), start.excess - fits[0].excess
    )
    return gains or len(fits[0].subset) <= len(present), fits
