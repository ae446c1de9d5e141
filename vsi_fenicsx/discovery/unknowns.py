"""Set up the unknowns of a problem, and linearise its terms in them."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import linalg

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.discovery.problem import Key, Problem, Unknown, checked_interval
from vsi_fenicsx.library.facts import Facts, Use
from vsi_fenicsx.library.splines import Spline
from vsi_fenicsx.library.terms import Variation, is_unknown_name
from vsi_fenicsx.measurement.survey import pilot_frames
from vsi_fenicsx.model.request import Prior
from vsi_fenicsx.model.result import Result
from vsi_fenicsx.selection.joint import roughness
from vsi_fenicsx.selection.triangular import least_squares

WEIGHT = ""  # stands for the field in the key of an unknown's weight
_TABLE = {1: 201, 2: 41, 3: 16}  # points along each axis, by the number of arguments
_FRAMES, _SAMPLES = 24, 20_000  # that show where the data lies
_RARE, _CORE = 2e-4, 0.02  # shares of the samples
_NOISE_REACH = 3.0  # standard deviations


def split_prior(
    prior: Prior, fields: Collection[str], terms: Collection[str]
) -> tuple[Prior, Prior]:
    """What a prior says of terms, and what of unknowns. "D(u)" names the function D."""

    def unknown(entry: str) -> str | None:
        name, bracket, rest = entry.strip().partition("(")
        is_call = not bracket or (rest.endswith(")") and rest.count(")") == 1)
        is_free = is_unknown_name(name) and name not in (*fields, *AXES, "t", "pi")
        return name if is_call and is_free and entry not in terms else None

    parts: list[dict[str, Any]] = [{"guess": {}}, {}]
    for key in ("bounds", "fixed"):
        items = getattr(prior, key).items()
        parts[0][key] = {entry: value for entry, value in items if not unknown(entry)}
        parts[1][key] = {unknown(entry): value for entry, value in items if unknown(entry)}
    guess = {unknown(entry) or entry: value for entry, value in prior.guess.items()}
    return replace(prior, **parts[0]), Prior(guess=guess, **parts[1])


def check_unknowns(facts: Mapping[str, Facts], prior: Prior) -> None:
    """Refuse an unknown with two meanings, and a belief about one that no term holds."""
    uses = _uses(facts.values())
    for name, value in [
        *prior.guess.items(),
        *prior.fixed.items(),
        *dict.fromkeys(prior.bounds).items(),
    ]:
        if name not in uses:
            have = f"The terms hold {', '.join(uses)}" if uses else "No term holds any"
            raise InputError(f"There is no unknown or field {name!r}. {have}.")
        low, high = checked_interval(name, *prior.bounds.get(name, (None, None)))
        if value is not None and not (
            isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high
        ):
            raise InputError(f"{name} is given as {value}: give a finite number within its bounds.")
        if uses[name].of and name in prior.fixed:
            raise InputError(
                f"{name} is a function, so it cannot be fixed. Type its formula instead."
            )
        if uses[name].floats and name in prior.bounds:
            raise InputError(f"{name} is fixed only up to a constant, so it can have no bounds.")


def _uses(facts: Collection[Facts]) -> dict[str, Use]:
    uses: dict[str, Use] = {}
    for name, use in (item for each in facts for item in each.unknowns.items()):
        old = uses.get(name, use)
        if old.of != use.of:
            spelt = (f"{name}({','.join(u.of)})" if u.of else name for u in (old, use))
            raise InputError(
                f"One name is one unknown, but the terms have {' and '.join(spelt)}. Rename one."
            )
        uses[name] = replace(
            use, linear=use.linear and old.linear, floats=use.floats and old.floats
        )
    return uses


def with_unknowns(
    problem: Problem, data: Sequence[Snapshots], noise: Mapping[str, float]
) -> Problem:
    """The problem with a range and a first value for each unknown that lacks them. Collective.

    Args:
        data: The experiments, with their faults undone.
    """
    present = {problem.names[j] for t in problem.targets for j in (*t.free, *t.fixed)}
    terms = [t for t in problem.terms if t.name in present or not problem.facts[t.name].unknowns]
    facts, prior = [problem.facts[term.name] for term in terms], problem.unknown_prior
    uses, unknowns = _uses(facts), dict(problem.unknowns)
    scaleless = _scaleless(facts, uses, prior.fixed)
    # A factor that started at 0 would leave the other unknowns of its term without effect.
    factors = {name for f in facts for each in f.products if len(each) > 1 for name in each}
    factors |= {n for f in facts for n in f.unknowns if not all(uses[m].linear for m in f.unknowns)}
    for name, use in ((name, use) for name, use in uses.items() if name not in unknowns):
        limits = checked_interval(name, *prior.bounds.get(name, (None, None)))
        level = float(name in factors and not use.floats)
        level = prior.fixed.get(name, prior.guess.get(name, float(np.clip(level, *limits))))
        ranges, density = (
            _where(name, use.of, problem, data, noise) if use.of else ((), np.ones(()))
        )
        held = use.floats or name in scaleless or name in prior.fixed
        spline = Spline.constant(level * (not use.floats), use.of, ranges)
        unknowns[name] = Unknown(spline, use, limits, held, density)
    gone = set(problem.names) - {term.name for term in terms}
    return replace(problem, terms=terms, unknowns=unknowns, elsewhere=[*problem.elsewhere, *gone])


def _scaleless(facts: Sequence[Facts], uses: Mapping[str, Use], fixed: Collection[str]) -> set[str]:
    """Unknowns to hold, as scaling each and the others inversely would change no term."""
    names = sorted(uses, key=lambda name: (uses[name].floats, len(uses[name].of), name))
    rows = [[n in each for n in names] for f in facts for each in f.products]
    rows += [[n == name for n in names] for name in names if name in fixed or not uses[name].linear]
    held = set[str]()
    for i, name in enumerate(names):
        if (
            not uses[name].floats
            and np.abs(linalg.null_space(np.array(rows, float))[i]).sum() > 1e-9
        ):
            held.add(name)
            rows.append([n == name for n in names])
    return held


def _where(
    name: str,
    of: Sequence[str],
    problem: Problem,
    experiments: Sequence[Snapshots],
    noise: Mapping[str, float],
) -> tuple[list[tuple[float, float]], Array]:
    """The range of each argument in the data, and the density of the data over a table."""
    samples = np.vstack([*_samples(of, problem, experiments)])
    ranges = []
    for argument, values in zip(of, samples.T, strict=True):
        ends = np.quantile(values, [0, 1]) if len(values) else np.zeros(2)
        if argument in noise and len(values):
            # Noise takes samples where the field never goes.
            rare, core = np.quantile(values, [[_RARE, 1 - _RARE], [_CORE, 1 - _CORE]])
            reach = _NOISE_REACH * noise[argument]
            ends = np.array([min(rare[0] + reach, core[0]), max(rare[1] - reach, core[1])])
        if not ends[0] < ends[1]:
            raise InputError(
                f"{name} is a function of {argument}, which hardly varies in the data."
            )
        ranges.append((float(ends[0]), float(ends[1])))
    count = _TABLE[len(of)]
    edges = [a + (b - a) * (np.arange(count + 1) - 0.5) / (count - 1) for a, b in ranges]
    from scipy import ndimage

    density = ndimage.gaussian_filter(np.histogramdd(samples, edges)[0], count / 50)
    return ranges, density / density.max()


def _samples(
    of: Sequence[str], problem: Problem, experiments: Sequence[Snapshots]
) -> Iterator[Array]:
    for data, frames in zip(experiments, problem.frames, strict=True):
        for frame in pilot_frames(frames, _FRAMES * (4 if "t" in of else 1)):
            with together(problem.comm):
                sites = data.sites(frame)
                mine = {name: data.read(name, frame).ravel() for name in problem.fields}
                seen = problem.inside(sites) & np.isfinite([*mine.values()]).all(axis=0)
            mine |= dict(zip(AXES, sites.T, strict=False))
            mine["t"] = np.full(len(sites), data.times[frame])
            table = np.column_stack([data.whole(mine[name]) for name in of])[
                data.whole(seen.astype(float)) > 0
            ]
            if len(table) > _SAMPLES:
                chosen = np.random.default_rng(frame).integers(len(table), size=_SAMPLES)
                table = table[np.r_[chosen, table.argmin(axis=0), table.argmax(axis=0)]]
            yield table


def smooth_modes(unknown: Unknown, count: int) -> Array:
    """The weights of the smoothest functions that are orthonormal over the data, as rows.

    These are Demmler and Reinsch's basis. The first is the constant, unless the mean is held.
    """
    shape, design = unknown.spline.weights.shape, unknown.spline.design(unknown.axes)
    mass = design.T @ (unknown.shares[:, None] * design)
    penalty = np.zeros_like(mass)
    # Lower differences only put the polynomials, which the third cannot see, in order.
    for order, strength in ((1, 1e-7), (2, 1e-4), (3, 1.0)):
        penalty += strength * sum(d.T @ d for d in roughness(shape, order))
    modes = linalg.eigh(penalty, mass)[1].T[:count]
    modes[0] = 1.0
    return modes[int(unknown.held) :]


def linearised(problem: Problem, counts: Mapping[int, int] | None = None) -> Problem:
    """With a `Variation` in each weight, or else in so many modes by number of arguments."""
    directions = {
        name: smooth_modes(u, counts.get(len(u.use.of), 1))
        if counts
        else np.eye(u.spline.weights.size)[u.held and not u.use.of :]
        for name, u in problem.unknowns.items()
    }
    varied = [
        Variation(
            f"{t.name}#{name}#{k:03}", t.form, of=t.name, unknown=name, direction=direction, mode=k
        )
        for t in problem.terms
        for name in problem.facts[t.name].unknowns
        for k, direction in enumerate(directions[name])
    ]
    facts = {term.name: problem.facts[term.of] for term in varied}
    return replace(problem, terms=[*problem.terms, *varied], facts={**problem.facts, **facts})


def weight_key(name: str, index: int) -> Key:
    """The key of one weight of an unknown."""
    return WEIGHT, f"{name}#{index:03}"


def weight_keys(name: str, unknown: Unknown) -> list[Key]:
    """A key for each weight that is to be fitted."""
    count = 0 if unknown.held and not unknown.use.of else unknown.spline.weights.size
    return [weight_key(name, k) for k in range(count)]


def weights_of(problem: Problem) -> dict[Key, float]:
    """The present value of each weight that is to be fitted."""
    return {
        key: value
        for name, each in problem.unknowns.items()
        for key, value in zip(
            weight_keys(name, each), each.spline.weights.ravel().tolist(), strict=False
        )
    }


def with_weights(problem: Problem, values: Mapping[Key, float]) -> Problem:
    """The problem with these weights for its unknowns."""
    splines = reweighted({name: each.spline for name, each in problem.unknowns.items()}, values)
    unknowns = {
        name: replace(each, spline=splines[name]) for name, each in problem.unknowns.items()
    }
    return replace(problem, unknowns=unknowns)


def with_values(problem: Problem, result: Result) -> Problem:
    """The problem with those of its unknowns that a result has, and that are free, as there."""
    values = dict[Key, float]()
    for name, each in problem.unknowns.items():
        if name in result.parameters:
            values[weight_key(name, 0)] = result.parameters[name].value
        elif (function := result.functions.get(name)) and function.of == each.use.of:
            table = Spline.through(
                function.of, [*map(np.array, function.axes)], np.array(function.values)
            )
            wanted = table.design(each.axes) @ table.weights.ravel()
            weights = least_squares(each.spline.design(each.axes), wanted)
            values |= dict(zip(weight_keys(name, each), weights.tolist(), strict=True))
    return with_weights(problem, {key: values[key] for key in weights_of(problem) if key in values})


def nonlinear_keys(problem: Problem) -> list[Key]:
    """Those of the parameters that a term is not linear in."""
    unknowns = problem.unknowns.items()
    return [k for n, u in unknowns if not (u.use.linear or u.use.of) for k in weight_keys(n, u)]


def reweighted(splines: Mapping[str, Spline], values: Mapping[Key, float]) -> dict[str, Spline]:
    """The splines with those of their weights that `values` has."""
    return {
        name: spline.with_weights(
            [values.get(weight_key(name, k), old) for k, old in enumerate(spline.weights.flat)]
        )
        for name, spline in splines.items()
    }
