"""What identification returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from vsi_fenicsx.core.atomic import PathLike


@dataclass(frozen=True)
class Estimate:
    """One selected term's strong-form coefficient, in the data's units, with a 95 % interval."""

    coefficient: float
    interval: tuple[float, float]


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
    """∂field/∂t = Σ coefficient · term.

    Attributes:
        terms: The selected terms, in library order.
        loss: Squared residual over the squared time derivative.
        frequencies: For every candidate term, the share of resamples that select it. Empty where
            nothing was resampled.
        path: The best model of each size, smallest first; for stepwise elimination, the model
            of each iteration, in order.
        rivals: The best models that lack some of the selected terms, best first.
    """

    terms: Mapping[str, Estimate]
    loss: float | None = None
    frequencies: Mapping[str, float] = field(default_factory=dict)
    path: tuple[Candidate, ...] = ()
    rivals: tuple[Candidate, ...] = ()
    residual_map: ResidualMap | None = None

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
        settings: Every choice that was made, by the user or from the data, as JSON values.
        validation: Errors of a forecast of frames that the fit did not see, as JSON values.
    """

    equations: Mapping[str, Equation]
    warnings: tuple[str, ...] = ()
    fields: tuple[str, ...] = ()
    libraries: tuple[str, ...] = ("patterns",)
    boundaries: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    validation: Mapping[str, Any] | None = None
    versions: Mapping[str, str] = field(default_factory=dict)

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
        from vsi_fenicsx.report.latex import result_latex

        return result_latex(self)

    def __str__(self) -> str:
        from vsi_fenicsx.report.text import result_text

        return result_text(self)

    def _repr_html_(self) -> str:
        from vsi_fenicsx.report.page import summary_html

        return summary_html(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
