"""What identification returns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.atomic import PathLike
from vsi_fenicsx.core.typed_json import Bound
from vsi_fenicsx.model.diagnostics import UNCLASSIFIED, Diagnostic
from vsi_fenicsx.model.functions import Function, Parameter
from vsi_fenicsx.model.request import Request
from vsi_fenicsx.model.sensors import Sensor

_EXACT = 1e-5  # an interval's width over its coefficient; no simulation here is more accurate


@dataclass(frozen=True)
class Estimate:
    """One selected term's strong-form coefficient, in the data's units, with a 95 % interval."""

    coefficient: float
    interval: tuple[Bound, Bound] = (math.nan, math.nan)
    unit: str = ""

    @classmethod
    def around(cls, value: float, half_width: float, limits: Sequence[float] | Array) -> Self:
        """With an interval that stops at the coefficient's limits."""
        low, middle, high = np.clip(
            [value - half_width, value, value + half_width], *limits
        ).tolist()
        return cls(middle, (low, high))


@dataclass(frozen=True)
class Candidate:
    """A model that the search visited. `loss` is its squared residual over that of no terms."""

    coefficients: Mapping[str, float]
    loss: float


@dataclass(frozen=True)
class ResidualMap:
    """Root-mean-square residual near each point, relative to that of the time derivative."""

    points: tuple[tuple[float, ...], ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class Equation:
    """∂field/∂t = Σ coefficient · term, or ∂²field/∂t² where `time_order` is 2.

    Attributes:
        terms: The selected terms, in library order.
        loss: Squared residual over the squared time derivative.
        frequencies: For every candidate term, the probability that it is in the equation. Empty
            where the method gives none.
        path: The best model of each size, smallest first; for stepwise elimination, the model
            of each iteration, in order.
        rivals: The best models that lack some of the selected terms, best first.
        forced: The terms that were named, protected or fixed, and so were not up for selection.
        digits: How many the coefficients are printed to. Terms that nearly cancel need many.
    """

    terms: Mapping[str, Estimate]
    loss: float | None = None
    frequencies: Mapping[str, float] = field(default_factory=dict)
    path: tuple[Candidate, ...] = ()
    rivals: tuple[Candidate, ...] = ()
    residual_map: ResidualMap | None = None
    time_order: int = 1
    forced: tuple[str, ...] = ()
    digits: int = 4

    @property
    def coefficients(self) -> dict[str, float]:
        """The coefficient of each selected term."""
        return {name: estimate.coefficient for name, estimate in self.terms.items()}


@dataclass(frozen=True)
class Result:
    """Equations by field, with what is needed to judge, repeat and run them.

    Attributes:
        warnings: Reasons not to trust the equations, as plain sentences.
        fields: Every field that terms may use, in the order that their names assume. Those
            without an equation are known inputs.
        libraries: Names of the libraries that hold the terms. They are never loaded from a path.
        boundaries: For each boundary: natural, periodic, dirichlet or unknown.
        settings: A record of every choice, by the user or from the data, as JSON values.
        validation: Errors of a forecast of frames that the fit did not see, as JSON values.
        diagnostics: For each warning, its code, terms and figures.
        method: "wide" or "paper".
        noise: The standard deviation of each field's noise, where it is known.
        periods: Along each axis, or None where it does not wrap around.
        request: The options that gave the result.
        geometry: "cartesian", or "cylindrical" or "spherical" with x as the radius.
        parameters: The unknown numbers inside terms, by name. `functions` has the functions.
        notes: How the data was read: its times, its units, and what was assumed.
        sensors: Where the records of a few were fitted: each with its fitted curve and errors.
    """

    equations: Mapping[str, Equation]
    warnings: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()
    libraries: tuple[str, ...] = ("patterns",)
    boundaries: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    validation: Mapping[str, Any] | None = None
    versions: Mapping[str, str] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    method: str = ""
    noise: Mapping[str, float] = field(default_factory=dict)
    periods: tuple[float | None, ...] = ()
    request: Request | None = None
    geometry: str = "cartesian"
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    functions: Mapping[str, Function] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sensors: tuple[Sensor, ...] = ()

    def __post_init__(self) -> None:
        # Version 1 had only warnings and settings, in its files and in programs that made results.
        known = {each.message: each for each in self.diagnostics}
        found = tuple(known.get(text) or Diagnostic(UNCLASSIFIED, text) for text in self.warnings)
        object.__setattr__(self, "diagnostics", found)
        for name, value in _from_settings(self.settings).items():
            object.__setattr__(self, name, getattr(self, name) or value)

    def diagnosed(self, diagnostics: Iterable[Diagnostic]) -> Self:
        """The result with these diagnostics, and their messages as its warnings."""
        unique = {each.message: each for each in diagnostics}
        return replace(self, warnings=tuple(unique), diagnostics=tuple(unique.values()))

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """Coefficients by field and term, as `simulate` takes them."""
        return {name: equation.coefficients for name, equation in self.equations.items()}

    def save(self, path: PathLike) -> None:
        """Write the result file. Collective."""
        from vsi_fenicsx.model.result_file import save_result

        save_result(self, path)

    def latex(self) -> str:
        """The equations as an amsmath `align*` environment, after any warnings as comments."""
        return _rendered(self, "latex")

    def __str__(self) -> str:
        return _rendered(self, "text")

    def _repr_html_(self) -> str:
        return _rendered(self, "html")

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def is_exact(result: Result) -> bool:
    """Whether no warning stands, and every coefficient is known to five digits."""
    return not (result.warnings or result.functions or result.parameters) and all(
        np.ptp(estimate.interval) <= _EXACT * abs(estimate.coefficient)
        for equation in result.equations.values()
        for estimate in equation.terms.values()
    )


def _rendered(result: Result, language: str) -> str:
    from vsi_fenicsx.report import render  # the one import that runs against the layers

    return render(result, language)


def _from_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    def size(value: Any) -> float | None:
        return float(value) if isinstance(value, Real) and 0 <= float(value) < math.inf else None

    noise, periods, method = (settings.get(key) for key in ("noise", "periods", "method"))
    sizes = (
        {name: size(value) for name, value in noise.items()} if isinstance(noise, Mapping) else {}
    )
    return {
        "method": method if isinstance(method, str) else "",
        "noise": {name: value for name, value in sizes.items() if value is not None},
        "periods": tuple(map(size, periods)) if isinstance(periods, list | tuple) else (),
    }
