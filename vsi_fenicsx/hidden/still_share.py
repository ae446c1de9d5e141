"""The share of a measured pattern that lies in a hidden field that never changes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vsi_fenicsx.hidden.driven_residual import DrivenResidual
from vsi_fenicsx.model.result import Estimate
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.model_search import Fitted
from vsi_fenicsx.selection.estimate import Z


def still_shares(fitted: Fitted, residual: DrivenResidual) -> Iterator[tuple[str, Estimate]]:
    """By field. The interval holds the noise and the doubt in every coefficient."""
    roles, model, roots = residual.course.roles, residual.coefficients, fitted.posterior.roots
    still = [name for name in roles.free if all(field != name for field, _ in model)]
    if (
        len(still) != 1
        or len(roles.free) != 1
        or [*roles.tied] != [*roles.watched[:1]]
        or roles.watched[1:]
    ):
        return
    share, variance = _share(residual, model)
    for moves in np.transpose([*roots.values()]):
        other = {
            **model,
            **{key: model[key] + move for key, move in zip(roots, moves, strict=True)},
        }
        variance += (_share(residual, other)[0] - share) ** 2
    half = Z * float(np.sqrt(variance))
    yield still[0], Estimate(share, (share - half, share + half))


def _share(residual: DrivenResidual, model: Coefficients) -> tuple[float, float]:
    """With its variance: the still field's start regressed on that of the data, wave by wave."""
    residual = replace(residual, coefficients=model, earlier=None)
    stage, responses = residual.course.stage, residual.responses
    [[tie]], [watched] = residual.ties, residual.names
    outcome = residual.outcome
    pulls = np.einsum("sftw,ftw->ws", responses, residual.misses(model, outcome))
    covariances = residual.inverses.exact
    lacks = -np.einsum("wsr,wr->sw", covariances, pulls)
    still = -tie * (outcome.mass(*residual.course.roles.free)[0] + lacks[0])
    whole = outcome.mass(watched)[0] - tie * outcome.mass(*residual.course.roles.free)[0] + lacks[1]
    # A uniform level cannot be told from either part.
    level = stage.windowed(stage.waves.of_loads(stage.loads(np.ones((1, len(stage.window))))))[0]
    roots = 1 / (abs(tie) * np.sqrt(covariances[:, 0, 0]))
    design = roots[:, None] * np.c_[whole, level]
    inverse = np.linalg.pinv(design)[0]
    return float(inverse @ (roots * still)), float(residual.scatter.variance[0] * inverse @ inverse)
