"""Where to start a search for a hidden field's terms: how it acts on a measured one."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.hidden import gauge
from vsi_fenicsx.hidden.driven_residual import DrivenResidual
from vsi_fenicsx.hidden.first_model import Guess, first_model
from vsi_fenicsx.library.catalogue import resolve
from vsi_fenicsx.refinement.constraints import Constraints


@dataclass(frozen=True)
class _Family:
    """A coupling, whose coefficient sets the hidden field's scale, and terms to start from."""

    coupling: Key
    first: Sequence[Key]
    barred: Sequence[Key] = ()


def couplings(measured: str, hidden: str) -> list[str]:
    """The terms by which a hidden field may act: as a source, in a reaction, or as a lure."""
    u, v = measured, hidden
    return [v, f"{u}*{v}", f"{u}^2*{v}", f"div({u}*grad({v}))"]


def candidates(measured: Sequence[str], hidden: str, plain: Sequence[str]) -> dict[str, list[str]]:
    """Each equation's terms. `plain` are the library's terms in the measured fields alone."""
    sources = [
        "1",
        *(term for u in measured for term in (u, f"{u}^2", f"{u}*{hidden}", f"{u}^2*{hidden}")),
    ]
    own = {u: [*plain, *couplings(u, hidden)] for u in measured}
    return own | {hidden: [f"lap({hidden})", hidden, *sources]}


def first_keys(constraints: Constraints) -> list[Key]:
    """The coefficients of a first model with no free field: those that are given, or diffusion."""
    diffusion = [(u, f"lap({u})") for u in constraints.problem.equations]
    return [*dict.fromkeys([*constraints.kept, *(k for k in diffusion if k in constraints.prices)])]


def _families(problem: Problem, watched: Sequence[str], v: str) -> Iterator[_Family]:
    plain = [(u, term) for u in watched for term in (f"lap({u})", "1", *watched)]
    for u in watched:
        source, linear, square, lure = couplings(u, v)
        spreading = [*plain, (v, f"lap({v})")]
        cubic = [(u, f"{u}^2"), (u, f"{u}^3")]
        # These two leave the hidden field's offset free, so it needs no constant source.
        for term in (source, lure):
            yield _Family((u, term), [*spreading, *cubic, (v, v), (v, u)], [(v, "1")])
        for term in (linear, square):
            yield _Family((u, term), [*spreading, (v, term), (v, "1")])


def first_family(
    residuals: Sequence[DrivenResidual], constraints: Constraints, guess: Mapping[Key, float]
) -> tuple[Constraints, list[gauge.Convention], Guess]:
    """The coupling whose first model fits best: its constraints, its conventions and that model."""
    problem, roles, found = constraints.problem, residuals[0].course.roles, []
    [hidden] = roles.free

    def spelt(keys: Sequence[Key]) -> list[Key]:
        return [(u, resolve(problem.names, term)) for u, term in keys]

    for family in _families(problem, roles.watched, hidden):
        [coupling], barred = spelt([family.coupling]), spelt(family.barred)
        if coupling not in (*constraints.prices, *constraints.fixed):
            continue
        has_scale = any(
            u == hidden or hidden in problem.facts[t].fields for u, t in constraints.fixed
        )
        conventions = [gauge.Convention(gauge.Change(hidden, gauge.SCALE), coupling, 1.0)] * (
            not has_scale
        )
        conventions += [
            gauge.Convention(gauge.Change(hidden, gauge.OFFSET), key)
            for key in barred
            if constraints.prices.get(key)
        ]
        own = gauge.held(constraints, conventions)
        own = replace(
            own, fixed={k: c for k, c in own.fixed.items() if c or k in constraints.fixed}
        )
        keys = [
            k for k in dict.fromkeys([*own.kept, coupling, *spelt(family.first)]) if k in own.prices
        ]
        with suppress(ComputationError):
            found.append((first_model(residuals, own, keys, guess), own, conventions))
    if not found:
        raise ComputationError(f"No model with {hidden} can be run. Name the terms with --terms.")
    start, own, conventions = min(found, key=lambda each: each[0].misfit)
    return own, conventions, start
