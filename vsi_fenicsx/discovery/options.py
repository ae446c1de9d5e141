"""The settings of the two methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vsi_fenicsx.core.arguments import require_choice, require_not_negative
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.measurement.options import Measurement
from vsi_fenicsx.model.request import Prior  # noqa: F401  # it was released from here

TIME_RULES = ("auto", "quintic", "cubic", "trapezoid", "backward-euler")
REPRESENTATIONS = ("auto", "spline", "nodal")
BASES = ("auto", "spline", "lagrange")
REGRESSIONS = ("stepwise", "ordinary", "ridge", "lasso")


@dataclass(frozen=True, kw_only=True)
class WideMethod:
    """The default method. Whatever is left at None or "auto" is chosen from the data.

    Attributes:
        noise: The standard deviation of the noise, for all fields or by field.
        representation: "spline" projects samples onto splines; "nodal" takes a grid's samples
            as the nodes of degree-1 elements.
        spline_intervals: Of the fit to the samples, for all axes or by axis.
        test_intervals: Knot intervals of the test functions, each of which spans six.
        cells: Of the mesh that the splines are interpolated on, rounded up to a multiple of
            `test_intervals`.
        time_tests: The most test functions in time. Fewer are wider.
        debias: Whether to remove the bias that noise gives the columns and the fit.
        seed: Of the added noise that measures the bias.
        measurement: What is known of the instrument.
    """

    noise: float | Mapping[str, float] | None = None
    representation: str = "auto"
    spline_intervals: int | Sequence[int] | None = None
    test_intervals: int | Sequence[int] | None = None
    cells: int | Sequence[int] | None = None
    time_rule: str = "auto"
    time_tests: int | None = None
    debias: bool = True
    seed: int = 0
    measurement: Measurement = field(default_factory=Measurement)

    def __post_init__(self) -> None:
        if not isinstance(self.measurement, Measurement):
            raise InputError(
                f"measurement is {self.measurement!r}. Write vsi.Measurement(blur=1.0), say."
            )
        require_choice("representation", self.representation, REPRESENTATIONS)
        require_choice("time rule", self.time_rule, TIME_RULES)
        for name in ("spline_intervals", "test_intervals", "cells", "time_tests"):
            value = getattr(self, name)
            counts = np.atleast_1d(1 if value is None else value)
            if counts.dtype.kind not in "iu" or np.any(counts < 1):
                raise InputError(f"{name} is {value!r}, but must be a whole number above 0.")
        levels = self.noise.values() if isinstance(self.noise, Mapping) else [self.noise or 0]
        for level in levels:
            require_not_negative("noise", level)
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"seed is {self.seed!r}, but must be a whole number, 0 or more.")


@dataclass(frozen=True, kw_only=True)
class PaperMethod:
    """The published method: a test for each basis function, backward Euler, stepwise elimination.

    Attributes:
        alpha: The F-test's thresholds, used in turn, or "cv" to cross-validate the last.
        epsilon: Terms whose coefficients are within this of the smallest are dropped together.
        regression: "ordinary", "ridge" or "lasso" replace the elimination, for comparison.
        penalty: λ of ridge or LASSO regression. By default it is cross-validated.
        basis: "spline" is the paper's C¹ quadratic B-splines, for grids. "lagrange" is a mesh's
            own elements, or degree 1 on a grid. "auto" takes splines for any grid data that
            Lagrange elements do not fit to round-off.
        samples: Splines pass through them as "values", or have them as "control" variables as in
            the paper, which damps noise. "auto" takes the reading with the lower loss.
        stop: "threshold" ends the elimination at the last `alpha`. "jump" adds a higher one, if
            the loss jumps by more after that. "auto" is "jump" in splines with the default `alpha`.
    """

    alpha: Sequence[float] | str = (1.0, 10.0)
    epsilon: float = 1e-5
    regression: str = "stepwise"
    penalty: float | None = None
    basis: str = "auto"
    samples: str = "auto"
    stop: str = "auto"

    def __post_init__(self) -> None:
        require_choice("basis", self.basis, BASES)
        require_choice("samples", self.samples, ("auto", "values", "control"))
        require_choice("stop", self.stop, ("auto", "threshold", "jump"))
        if self.basis == "lagrange" and self.samples != "auto":
            raise InputError("Only splines can read samples in two ways. Leave out --samples.")
        require_choice("regression", self.regression, REGRESSIONS)
        if isinstance(self.alpha, str):
            require_choice("alpha, if not a list of numbers,", self.alpha, ("cv",))
        else:
            object.__setattr__(self, "alpha", tuple(np.atleast_1d(self.alpha).tolist()))
            for alpha in self.alpha or [np.nan]:
                require_not_negative("alpha", alpha)
        require_not_negative("epsilon", self.epsilon)
        if self.penalty is not None:
            require_not_negative("penalty", self.penalty)
            if self.regression not in ("ridge", "lasso"):
                raise InputError("A penalty needs the regression to be ridge or lasso.")
