"""Fit diffusion beside a part of the first frame that never moves. On rank 0.

If the share φ of the first pattern u₀ stays, then ∂u/∂t = D ∇²u − φ D ∇²u₀. That is linear in D
and φ D, so it is one more column under the same tests and the same score.
"""

from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.assembly.time_rules import TimeRule
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.discovery.views import View
from vsi_fenicsx.model.result import Estimate
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.estimate import Z, estimate
from vsi_fenicsx.selection.ranking import ranked
from vsi_fenicsx.selection.score import Model, Score


@dataclass(frozen=True)
class Immobile:
    """The best model with an immobile part. `diffusivity` is that of the rest."""

    model: Model
    fraction: Estimate
    diffusivity: Estimate


def fit_immobile(
    view: View, problem: Problem, target: Target, noise_scale: float
) -> Immobile | None:
    """With any of the target's other terms. None if no share between 0 and 1 stays."""
    rule, spreading = TimeRule(), f"lap({target.field})"
    names = [problem.names[j] for j in target.free]
    if spreading not in names:
        return None
    rows = view.rows(problem, target, rule, noise_scale)
    rows = view.with_held(rows, spreading, target.field, rule, noise_scale)
    moving, held = names.index(spreading), len(names)
    priors = replace(
        target.priors,
        kept=tuple(sorted({*target.priors.kept, moving, held})),
        prices={**target.priors.prices, held: constants.IMMOBILE},
    )
    best = ranked(Score.of([rows], priors, noise_scale)).best
    chosen = [rows.of_terms(best.subset)]
    found = estimate(chosen, best.coefficients, priors.of(best.subset), noise_scale)
    places = [best.subset.index(moving), best.subset.index(held)]
    (diffusivity, withheld), root = found.fit.coefficients[places], found.root[places]
    if not 0 < -withheld < diffusivity:
        return None
    fraction = -withheld / diffusivity
    slope = -np.array([fraction, 1.0]) / diffusivity
    return Immobile(
        best,
        Estimate.around(fraction, Z * np.linalg.norm(slope @ root), (0.0, 1.0)),
        Estimate.around(diffusivity, Z * np.linalg.norm(root[0]), (0.0, np.inf)),
    )
