"""The diagnostics of an equation that the default method has fitted. They steer nothing."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.equation_fit import EquationFit
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.trials import Evidence
from vsi_fenicsx.library.terms import Variation
from vsi_fenicsx.model.diagnostics import (
    COLLINEAR,
    STEADY_STATE,
    Diagnostic,
    coarse_frames,
    diagnostic,
    joined,
    too_noisy,
)
from vsi_fenicsx.selection.score import term_price

UNEXPLAINED = 1e-3  # a share of the time derivative's square: 3 % of its size
_CLEAR_GAIN = 50.0  # beside a misfit, a term stands out if it takes this much off the score
_HEADROOM = 10.0
_TIME_ERROR = 0.02
_SMOOTH = 2  # modes of a function that count as terms
_HIDDEN_TERM = 0.25  # of the time derivative


@dataclass(frozen=True)
class Findings:
    """What a check may look at."""

    evidence: Evidence
    fit: EquationFit

    @property
    def problem(self) -> Problem:
        """Whose terms the fit indexes."""
        return self.evidence.problem

    @property
    def field(self) -> str:
        """Whose equation it is."""
        return self.fit.target.field

    @property
    def selects(self) -> bool:
        """Whether the terms were chosen from the data, rather than named."""
        return self.problem.named is None

    @property
    def coefficients(self) -> dict[str, float]:
        """The equation, by term."""
        every = tuple(range(len(self.fit.coefficients)))
        return self.fit.target.coefficients(self.problem.names, every, self.fit.coefficients)

    @property
    def hint(self) -> str:
        """What to try if terms are missing."""
        flows = any(f.order == 1 and not f.on_boundary for f in self.problem.facts.values())
        narrow = self.selects and not flows and not self.problem.elsewhere
        return " If anything drifts or flows, try --library transport." * narrow

    def names(self, places: Iterable[int]) -> list[str]:
        """Of some of the problem's terms."""
        terms = [self.problem.terms[j] for j in places]
        return [term.unknown if isinstance(term, Variation) else term.name for term in terms]

    def candidates(self, columns: Iterable[int]) -> list[str]:
        """The names of some columns of the selection."""
        return self.names(self.fit.selected.target.free[i] for i in sorted(columns))

    @property
    def sizes(self) -> Array:
        """Of the fitted coefficients. A mode of an unknown counts as large as the unknown."""
        values, terms = self.coefficients, [self.problem.terms[j] for j in self.fit.target.free]

        def size(term: Variation) -> float:
            unknown = self.problem.unknowns[term.unknown]
            modes = [
                t
                for t in terms
                if isinstance(t, Variation) and (t.of, t.unknown) == (term.of, term.unknown)
            ]
            change = sum(values[mode.name] * mode.direction for mode in modes)
            weights = values[term.of] * unknown.spline.weights.ravel() + change
            return unknown.mean_size(unknown.spline.design(unknown.axes) @ weights)

        return np.abs([size(t) if isinstance(t, Variation) else values[t.name] for t in terms])


def diagnose(findings: Findings) -> Iterator[Diagnostic]:
    """The findings of all checks. An equation with no signal or no terms needs no others."""
    if findings.fit.still:
        yield diagnostic(
            STEADY_STATE,
            findings.field,
            "it does not change in time beyond its noise. A steady state fixes only the ratios of "
            "the terms, so no equation can be read from it. Record a transient.",
        )
    elif not findings.coefficients:
        yield diagnostic(
            "no-terms",
            findings.field,
            "no term explains its time derivative. The library lacks the terms, the noise is too "
            "high, or the frames are too far apart. Name terms with --terms, or record more often."
            f"{findings.hint}",
        )
    else:
        for check in (_residual, _ill_posed, _precision, _hidden_term, _rivals):
            yield from check(findings)


def _residual(findings: Findings) -> Iterator[Diagnostic]:
    field, ranking = findings.field, findings.fit.selected.ranking
    share = np.sqrt(findings.fit.estimated.unexplained)
    who, missing = "these terms do not explain", "A term may be missing"
    if findings.selects:
        who, missing = "no candidate explains", "A term may be missing from the library"
    advice = (
        f"{missing}, or the data may be too coarse or not follow a PDE. See where with --report, "
        f"and test the equation with --validate.{findings.hint}"
    )
    # Terms that stand in for a missing one leave an error not much smaller than their gain.
    weak = findings.candidates(i for i, gain in ranking.gains.items() if gain < _CLEAR_GAIN)
    if share**2 > UNEXPLAINED:
        what = f"a residual of {share:.0%} of the time derivative, which is not noise"
        yield diagnostic("residual", field, f"{who} {what}. {advice}", share=share)
    elif weak and ranking.best.headroom > _HEADROOM:
        what = f"a small residual that is not noise, and {joined(weak)} may only imitate it"
        yield diagnostic("small-residual", field, f"{who} {what}. {advice}", weak, share=share)


def _ill_posed(findings: Findings) -> Iterator[Diagnostic]:
    if name := findings.evidence.symbols.amplifying(findings.field, findings.coefficients):
        sentence = (
            f"the equation is ill-posed: with this sign, {name} makes ever shorter waves grow ever "
            "faster. Add a term that damps them, or check that the frames are not in reverse order."
        )
        yield diagnostic("ill-posed", findings.field, sentence, [name])


def _precision(findings: Findings) -> Iterator[Diagnostic]:
    """Whether the frames are close enough, and the noise low enough, to fix the coefficients."""
    field, fit, sizes = findings.field, findings.fit, findings.sizes
    names = findings.names(fit.target.free)
    excess = fit.time_error > np.maximum(_TIME_ERROR * sizes, fit.estimated.scatter / 2)
    if excess.any():
        shifts = np.where(excess, fit.time_error / (sizes + 1e-300), 0)
        yield coarse_frames(field, names[np.argmax(shifts)], shifts.max(), refined=False)
    pairs = zip(sizes, fit.half_widths, strict=True)
    yield from too_noisy(field, dict(zip(names, pairs, strict=True)))
    # A function's finest modes are always mostly noise, and its smoothing sees to them.
    terms = [findings.problem.terms[j] for j in fit.target.free]
    plain = [i for i, term in enumerate(terms) if getattr(term, "mode", 0) < _SMOOTH]
    if fit.system.fit(plain).freedom > len(plain) + 2:
        sentence = (
            "there is too much noise: it is most of some terms, whose coefficients may come out "
            "too small. Use --refine."
        )
        yield diagnostic("noisy-terms", field, sentence)


def _hidden_term(findings: Findings) -> Iterator[Diagnostic]:
    """The faintest term that would lower the score by its price."""
    selected = findings.fit.selected
    price = term_price(max(len(selected.target.free), 2), 0)
    share = min(np.sqrt(price / (selected.ranking.best.weights.sum() or price)), 1)
    if findings.selects and share > _HIDDEN_TERM:
        sentence = (
            f"noise and misfit would hide a term that adds less than {share:.0%} to the time "
            "derivative, so the equation may be incomplete. Add an experiment, or use --refine."
        )
        yield diagnostic("hidden-term", findings.field, sentence, share=share)


def _rivals(findings: Findings) -> Iterator[Diagnostic]:
    """Whether other terms would do as well."""
    ranking, names = findings.fit.selected.ranking, findings.candidates
    chosen, named, free = set(ranking.best.subset), set[int](), findings.fit.selected.target.free
    others = [set(model.subset) for model in ranking.rivals]

    def orders(columns: set[int]) -> set[int]:
        return {findings.problem.facts[findings.problem.names[free[i]]].order for i in columns}

    # One mode or front obeys a law with no spreading, and also one with it, at most a term longer.
    longer = [set(m.subset) for m in ranking.equals if len(m.subset) <= len(chosen) + 1]
    longer = [other for other in longer if max(orders(other)) >= 2 > max(orders(chosen), default=0)]
    trades = [other for other in (*others, *longer) if chosen - other and other - chosen]
    swaps: dict[str, list[str]] = {}
    for other in trades:
        ours, theirs = (" + ".join(names(s)) for s in (chosen - other, other - chosen))
        swaps.setdefault(ours, []).append(theirs)
        named |= chosen ^ other
    advice = "Add an experiment with another start, or exclude what you know to be absent."
    if swaps:
        pairs = [f"{ours} from {' or '.join(dict.fromkeys(swaps[ours]))}" for ours in swaps]
        sentence = (
            f"the data cannot tell {', nor '.join(pairs)}: they fit about equally well. {advice}"
        )
        more = len(trades[0]) - len(chosen)
        yield diagnostic(COLLINEAR, findings.field, sentence, names(named), more_terms=more)
    if unsure := sorted({i for other in others for i in chosen ^ other} - named):
        odds = [f"{names([i])[0]} has a probability of {ranking.frequency(i):.0%}" for i in unsure]
        sentence = f"the choice of terms is unstable: {joined(odds)}. {advice}"
        yield diagnostic("unstable-selection", findings.field, sentence, names(unsure))
