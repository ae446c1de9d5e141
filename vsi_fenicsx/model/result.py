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
from vsi_fenicsx.model.covariance import Covariance, qualified
from vsi_fenicsx.model.diagnostics import UNCLASSIFIED, Diagnostic
from vsi_fenicsx.model.functions import Function, Parameter
from vsi_fenicsx.model.request import Request
from vsi_fenicsx.model.sensors import Sensor

_EXACT = 1e-5  # an interval's width over its coefficient; no simulation here is more accurate


@dataclass(frozen=True)
class Estimate:
    """One selected term's strong-form coefficient, in the data's units, with a 95 % interval.

    Attributes:
        scatter: With replicates, the standard deviation between them, over the coefficient. The
            interval is then for the mean of their population.
    """

    coefficient: float
    interval: tuple[Bound, Bound] = (math.nan, math.nan)
    unit: str = ""
    scatter: float | None = None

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
class Replicate:
    """One experiment of several, fitted alone with the terms of all.

    Attributes:
        values: By "FIELD:TERM" for a coefficient, and by name for a parameter.
    """

    source: str
    labels: Mapping[str, Any] = field(default_factory=dict)
    values: Mapping[str, Parameter] = field(default_factory=dict)


@dataclass(frozen=True)
class Condition:
    """The experiments that share the `values` of some labels, and the mean of their population."""

    values: Mapping[str, Any]
    replicates: int
    equations: Mapping[str, Equation]
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    functions: Mapping[str, Function] = field(default_factory=dict)
    covariance: Covariance | None = None


@dataclass(frozen=True)
class Difference:
    """`p` tests that a coefficient or an unknown is the same in all conditions."""

    p: float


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
        covariance: Of the coefficients and parameters, where the method gives one.
        replicates: With several experiments, what each gives alone.
        conditions: With `by`, each one's equations. `equations` then has their mean.
        differences: By field, and then by term or unknown.
        variables: The labels that stand in terms. `at` gives them values.
        units: Those of t, x, y, z, the fields and the labels, where the data has any.
        hidden: The fields that the data lacks. `reconstruct` gives their values.
        observed: For each of the data's fields that is no field of the model, its formula.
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
    covariance: Covariance | None = None
    replicates: tuple[Replicate, ...] = ()
    conditions: tuple[Condition, ...] = ()
    differences: Mapping[str, Mapping[str, Difference]] = field(default_factory=dict)
    variables: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    hidden: tuple[str, ...] = ()
    observed: Mapping[str, str] = field(default_factory=dict)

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

    def at(self, **labels: float | str) -> "Result":
        """The result for one condition, or for these values of the labels in its terms."""
        from vsi_fenicsx.model.conditions import result_at

        return result_at(self, labels)

    def derived(self, formula: str, **names: str) -> Parameter:
        """A function of coefficients and parameters, with its interval by the delta method.

        `result.derived("-r/b", r="u", b="u^2")` is a carrying capacity.

        Args:
            formula: Text in numbers, parameters, `names` and the functions that terms may hold.
            **names: The coefficient that each stands for, as "TERM" or "FIELD:TERM".
        """
        from vsi_fenicsx.model.derived import derived

        return derived(self, formula, names)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each coefficient and parameter, in each condition."""
        import pandas

        from vsi_fenicsx.model.tabulation import records

        return pandas.DataFrame(records(self))

    def save(self, path: PathLike) -> None:
        """Write the result file. Collective."""
        from vsi_fenicsx.model.result_file import save_result

        save_result(self, path)

    def latex(self) -> str:
        """The equations as an amsmath `align*` environment, after any warnings as comments."""
        return rendered(self, "latex")

    def __str__(self) -> str:
        return rendered(self, "text")

    def _repr_html_(self) -> str:
        return rendered(self, "html")

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def numbers_of(part: Result | Condition) -> dict[str, Parameter]:
    """The coefficients and the parameters, named as in `Covariance`."""
    coefficients = {
        qualified(name, term): Parameter(e.coefficient, e.interval, e.unit, e.scatter)
        for name, equation in part.equations.items()
        for term, e in equation.terms.items()
    }
    return coefficients | dict(part.parameters)


def with_numbers[T: (Result, Condition)](part: T, numbers: Mapping[str, Parameter]) -> T:
    """With those of its coefficients and parameters that `numbers` has."""

    def estimate(name: str, old: Estimate) -> Estimate:
        new = numbers.get(name)
        return Estimate(new.value, new.interval, new.unit, new.scatter) if new else old

    equations = {
        u: replace(own, terms={t: estimate(qualified(u, t), e) for t, e in own.terms.items()})
        for u, own in part.equations.items()
    }
    parameters = {name: numbers.get(name, old) for name, old in part.parameters.items()}
    return replace(part, equations=equations, parameters=parameters)


def is_exact(result: Result) -> bool:
    """Whether no warning stands, and every coefficient is known to five digits."""
    return not (result.warnings or result.functions or result.parameters) and all(
        np.ptp(estimate.interval) <= _EXACT * abs(estimate.coefficient)
        for equation in result.equations.values()
        for estimate in equation.terms.values()
    )


def rendered(result: Any, language: str) -> str:
    """As `report.render` gives it."""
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


def trajectory_record(result: Result) -> Mapping[str, Any]:
    """What was simulated for the first experiment; empty if no trajectory was fitted."""
    return result.settings.get("refinement", {}).get("experiments", [{}])[0]
