"""Reasons not to trust a result. docs/diagnostics.md lists their codes."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

# The codes that later stages act on.
STEADY_STATE, COARSE_FRAMES, COLLINEAR = "steady-state", "coarse-frames", "collinear-terms"
DISAGREEMENT, TWO_FRAMES, COARSE_TESTS = "experiments-disagree", "two-frames", "coarse-tests"
FORECAST_FAILED, UNCLASSIFIED = "forecast-failed", "unclassified"
UNEVEN_LIGHT, IMMOBILE, MISSING_FIELD = "uneven-light", "immobile-fraction", "missing-field"
MISFITS = ("no-terms", "residual", "small-residual", "ill-posed")
# What was found of the specimen or the instrument, which holds whatever terms are fitted later.
CAUSES = (UNEVEN_LIGHT, IMMOBILE, MISSING_FIELD)

_WIDE_INTERVAL = 0.2


@dataclasses.dataclass(frozen=True)
class Diagnostic:
    """One reason for doubt.

    Attributes:
        code: What kind it is. Codes never change; sentences may.
        message: The sentence, as it stands in `Result.warnings`.
        field: The equation that it is about, or None for the whole result.
        terms: The terms that it is about.
        figures: The numbers behind it.
    """

    code: str
    message: str
    field: str | None = None
    terms: tuple[str, ...] = ()
    figures: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def about(self, field: str) -> "Diagnostic":
        """The same for the equation of another field."""
        sentence = self.message[len(f"{self.field}: ") :]
        return dataclasses.replace(self, field=field, message=f"{field}: {sentence}")


def diagnostic(
    code: str, field: str | None, sentence: str, terms: Iterable[str] = (), **figures: float
) -> Diagnostic:
    """A diagnostic whose message starts with its field, if it has one."""
    message = sentence if field is None else f"{field}: {sentence}"
    return Diagnostic(code, message, field, tuple(terms), {k: float(v) for k, v in figures.items()})


def too_noisy(field: str, sizes: Mapping[str, tuple[float, float]]) -> list[Diagnostic]:
    """The diagnostic, if any, for terms with these coefficients and half widths."""
    loose = [term for term, (value, half) in sizes.items() if half > _WIDE_INTERVAL * np.abs(value)]
    if not loose:
        return []
    sentence = (
        f"the data is too noisy or too scarce to fix {joined(loose)} to within "
        f"{_WIDE_INTERVAL:.0%}. Add an experiment, or give what you know with --fix."
    )
    return [diagnostic("too-noisy", field, sentence, loose)]


def coarse_frames(field: str | None, term: str, shift: float, *, refined: bool) -> Diagnostic:
    """Another rule in time moves a coefficient by this share."""
    sentence = (
        f"the data is under-resolved in time: another way to interpolate between frames moves "
        f"{term} by {shift:.0%}. Record more often{'' if refined else ', or use --refine'}."
    )
    return diagnostic(COARSE_FRAMES, field, sentence, [term], shift=shift)


def joined(names: Sequence[str]) -> str:
    """Names as a list in a sentence."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
