"""What the trajectory fit asks of an experiment: how a model misses it, and how that would change.

Each kind of experiment has unknowns of its own, its controls: a start, a sensor's gain, the place
of a joint. They are projected out, so the fit sees only the coefficients.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Protocol, Self

import numpy as np
from scipy.linalg import solve_triangular

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.selection import constants
from vsi_fenicsx.selection.triangular import column_sizes, triangular


@dataclass(frozen=True)
class Scatter:
    """What one experiment's residuals hold. Arrays have an entry for each field.

    Attributes:
        counts: Of the samples.
        variance: Of one residual.
        excess: The sum of squares that is not noise.
        change: That of all that happens in the trajectory.
        doubt: That of the simulation's own error.
        freedom: How many independent values the excess amounts to.
        inflation: How many times less slow, long waves of noise tell than independent samples.
        absorbed: About how many samples the fitted starts use up.
        shots: How many trajectories there are, each with its own start.
        precision: The share of the change that no term gains by explaining.
        size: The unknowns that its trajectories solve for, if they are many.
    """

    counts: Array
    variance: Array
    excess: Array
    change: Array
    doubt: Array
    freedom: float
    inflation: float = 1.0
    absorbed: float = 0.0
    shots: int = 1
    precision: float = field(default_factory=lambda: constants.PRECISION)
    size: int = 0


@dataclass(frozen=True)
class Expansion:
    """An experiment's weighted misfit near a model, with the controls fitted at each point.

    Attributes:
        gram: With a row for each coefficient, one for the residual, and `DOUBTS` for the
            simulation's errors. The misfit after a step δ is v·Gv with v = (δ, 1, 0, 0).
        controls: Their change that goes with each row.
        shares: Of each coefficient's squared effect, what the controls cannot imitate.
        gain: What fitting the controls alone takes off the misfit, where that is known.
        errors: Each control's standard error at fixed coefficients, likewise.
        least: The misfit that would be left if the controls had no priors, where they have any.
    """

    gram: Array
    controls: Array
    shares: Array
    gain: float = 0.0
    errors: Array | None = None
    least: float | None = None

    def part(self, columns: Sequence[int]) -> "Expansion":
        """The same in fewer of the coefficients."""
        rows = [*columns, *range(len(self.shares), len(self.gram))]
        gram, shares = self.gram[np.ix_(rows, rows)], self.shares[list(columns)]
        return Expansion(gram, self.controls[:, rows], shares, self.gain, self.errors)


class Linearisation(Protocol):
    """A residual's derivatives."""

    def expansion(self, keys: Sequence[Key], goal: float | None, boost: float = 1.0) -> Expansion:
        """In these coefficients.

        Args:
            goal: A gain that is too small to work for. None asks only for a guess.
            boost: The samples count so many times more against the controls' priors.
        """

    def clusters(self, keys: Sequence[Key], controls: Array, basis: Array) -> list[Array]:
        """For each way to split the samples, each part's curvature and score in this basis."""

    def noise_curvature(self, keys: Sequence[Key], curvature: Array) -> Array:
        """The part of the coefficients' curvature that only noise makes."""


class Residual(Protocol):
    """One experiment beside a model's trajectory. Calls are collective where the data is shared."""

    @property
    def names(self) -> Sequence[str]:
        """The fields that are simulated."""

    @property
    def controls(self) -> Array:
        """As one column."""

    @property
    def squares(self) -> Array:
        """Of the residuals, for each field."""

    @property
    def penalty(self) -> float:
        """What its controls and its variant add to the score."""

    @property
    def scatter(self) -> Scatter:
        """As its own residuals show it."""

    @property
    def variant(self) -> str:
        """What it assumes, if `alternative` would assume something else."""

    def linearised(self, weights: Array, is_close: bool) -> Linearisation:
        """With these weights on each field's squares. A fit that is close deserves more care."""

    def moved(self, coefficients: Coefficients, controls: Array | None) -> Self:
        """That of another model. It raises `ComputationError` if the model cannot be run."""

    def improved(self, *, thoroughly: bool) -> Self | None:
        """The same with a more faithful simulation, if one would matter."""

    def alternative(self) -> Self | None:
        """The same under another assumption about the experiment, if one is open."""

    def check_well_posed(self) -> None:
        """Raise `ComputationError` if the model is ill-posed along the way."""

    def record(self) -> Mapping[str, Any]:
        """What was simulated, as JSON values."""


class FewControls:
    """A `Linearisation` whose controls are few enough to be projected out by least squares.

    Args:
        rows: For given coefficients, a weighted row for each sample. Its columns are the
            derivatives by the controls and by the coefficients, the simulation less the data,
            and `DOUBTS` errors of the simulation.
        stiffness: For each control, one over its prior's standard deviation.
    """

    def __init__(
        self, rows: Callable[[Sequence[Key]], Array], controls: Array, stiffness: Array
    ) -> None:
        self._rows, self._controls, self._stiffness = rows, controls[:, 0], stiffness
        self._factor = cache(self._new_factor)

    def _new_factor(self, keys: tuple[Key, ...]) -> Array:
        rows = self._rows(keys)
        # A candidate may have no value on this trajectory, as log(u) where u < 0.
        return triangular(np.where(np.isfinite(rows).all(axis=0), rows, 0.0))

    def expansion(self, keys: Sequence[Key], goal: float | None, boost: float = 1.0) -> Expansion:
        data, count = self._factor(tuple(keys)), len(self._controls)
        residual = count + len(keys)
        beliefs = np.zeros((count, len(data)))
        beliefs[:, :count] = np.diag(self._stiffness) / np.sqrt(boost)
        beliefs[:, residual] = beliefs[:, :count] @ self._controls
        factor = triangular(np.vstack([beliefs, data]))
        inverse = solve_triangular(factor[:count, :count], np.eye(count))
        gram = factor[count:, count:].T @ factor[count:, count:]
        return Expansion(
            gram,
            -inverse @ factor[:count, count:],
            np.diag(gram)[: len(keys)] / column_sizes(data[:, count:residual]) ** 2,
            float(np.sum(factor[:count, residual] ** 2)),
            np.linalg.norm(inverse, axis=1),
            float(data[residual, residual] ** 2) if self._stiffness.any() else None,
        )

    def clusters(self, keys: Sequence[Key], controls: Array, basis: Array) -> list[Array]:
        return []

    def noise_curvature(self, keys: Sequence[Key], curvature: Array) -> Array:
        return np.zeros_like(curvature)


def shared_squares(errors: Array, lag: int) -> Array:
    """For each field, the sum of squares that errors `lag` apart clearly share, as noise does not.

    Args:
        errors: Series side by side, shaped (samples, series, fields). NaN is a gap.
    """
    products = errors[lag:] * errors[:-lag]
    pairs = np.maximum(np.isfinite(products).sum(axis=(0, 1)), 1)
    squares = np.nansum(errors**2, axis=(0, 1))
    shared = np.nansum(products, axis=(0, 1)) * np.isfinite(errors).sum(axis=(0, 1)) / pairs
    return np.clip(shared - 3 * (squares - shared) / np.sqrt(pairs), 0, squares)
