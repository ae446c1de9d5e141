"""First values for unknowns that the terms are not linear in, by variable projection.

For each trial of the nonlinear parameters, a plain fit to a few frames gives everything else.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.series import collect
from vsi_fenicsx.assembly.time_rules import time_tests
from vsi_fenicsx.core.arrays import Array, evenly
from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.discovery.assembling import tested
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Problem, Target
from vsi_fenicsx.discovery.unknowns import linearised
from vsi_fenicsx.library.terms import Variation
from vsi_fenicsx.measurement.rates import streamed_rates
from vsi_fenicsx.selection.triangular import least_squares

_MODES = {1: 7, 2: 15, 3: 10}
_WINDOW, _WINDOWS = 5, {1: 8, 2: 3, 3: 2}  # frames in each, and their number by dimension
_RUNG, _RUNGS = 3.0, 3  # the ladder's ratio, and its reach around each scale of the data


def with_starting_values(problem: Problem, plans: Sequence[Plan]) -> Problem:
    """The problem with values from which Gauss-Newton steps should converge. Collective."""
    unknowns = problem.unknowns
    sought = [n for n, u in unknowns.items() if not (u.use.linear or u.held)]
    sought = [name for name in sought if name not in problem.unknown_prior.guess]
    if not any(each.spline.weights.any() for each in unknowns.values()):
        return problem
    fits = _PlainFits(problem, plans)
    progress = Progress(f"Searching for {', '.join(sought)}", 1)

    @cache
    def loss(*levels: float) -> float:
        progress.update(0, ", ".join(f"{level:.3g}" for level in levels))
        return fits.at(dict(zip(sought, levels, strict=True)))[0]

    best = tuple(float(unknowns[name].spline.weights.mean()) for name in sought)
    ladders = [_ladder(name, problem, plans) for name in sought]
    limits = [unknowns[name].limits for name in sought]

    def along(i: int) -> Iterator[tuple[float, ...]]:
        for sign in (1, -1):
            rungs = np.unique(np.clip(sign * ladders[i], *limits[i])).tolist()
            trials = [(*best[:i], rung, *best[i + 1 :]) for rung in rungs if rung]
            yield from trials
            if trials and np.argmin([loss(*trial) for trial in trials]) > 0:
                return  # nothing draws it towards zero and past it

    for _ in range(2 * len(sought)):
        trials = [best, *(trial for i in range(len(sought)) for trial in along(i))]
        best = min(trials, key=lambda trial: round(loss(*trial), 4))
    if not np.isfinite(loss(*best)):
        raise InputError(
            f"The terms are not finite for any value of {', '.join(unknowns)} that was tried. Give "
            "one with --guess, and check for a root or logarithm of a negative value."
        )
    if sought:
        from scipy.optimize import minimize

        def scaled(logs: Array) -> list[float]:
            return np.clip(best * np.exp(logs), *np.transpose(limits)).tolist()

        simplex = np.vstack([np.zeros(len(sought)), 0.5 * np.eye(len(sought))])
        options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": np.inf}
        options["maxfev"] = 40 * len(sought)
        found = minimize(
            lambda x: loss(*scaled(x)), simplex[0], method="Nelder-Mead", options=options
        )
        best = tuple(scaled(found.x))
    weights = fits.at(dict(zip(sought, best, strict=True)))[1]
    moved = {
        name: replace(each, spline=each.spline.with_weights(np.clip(weights[name], *each.limits)))
        for name, each in unknowns.items()
    }
    return replace(problem, unknowns=moved)


def _ladder(name: str, problem: Problem, plans: Sequence[Plan]) -> Array:
    """Values around 1, and around the scales of the data with their squares and inverses."""
    survey, data = plans[0].survey, plans[0].data
    facts = [each for each in problem.facts.values() if name in each.unknowns]
    fields = [u for u in data.names if any(u in each.fields for each in facts)]
    scales = [size for u in fields for size in (survey.spread[u], survey.mean.get(u, 0))]
    scales += [np.ptp(data.box, axis=0).max() / 4] * any(f.uses_position or f.order for f in facts)
    scales += [np.ptp(data.times) / 4] * any(each.uses_time for each in facts)
    logs = np.log([abs(scale) for scale in scales if scale] or [1.0]) / np.log(_RUNG)
    centres = np.round(np.outer([0, 1, -1, 2, -2], logs)).ravel()
    return _RUNG ** np.unique(np.add.outer(centres, np.arange(-_RUNGS, _RUNGS + 1)))


class _PlainFits:
    """Least squares on a few runs of frames, with tests that touch no unknown boundary."""

    def __init__(self, problem: Problem, plans: Sequence[Plan]) -> None:
        self._problem = problem = linearised(problem, _MODES)
        self._varying = [bool(problem.facts[name].unknowns) for name in problem.names]
        holders = replace(
            problem, terms=np.compress(self._varying, np.array(problem.terms)).tolist()
        )
        self._parts = [_Part(problem, holders, plan.roughly()) for plan in plans]

    def at(self, levels: Mapping[str, float]) -> tuple[float, dict[str, Array]]:
        """The loss at these values of the nonlinear unknowns, and all the weights. Collective."""
        weights = {
            name: each.spline.weights.ravel() * (name not in levels) + levels.get(name, 0.0)
            for name, each in self._problem.unknowns.items()
        }
        parts = [part.rows(weights, self._varying) for part in self._parts]

        def fit() -> tuple[float, dict[str, Array]]:
            rows, found = np.vstack(parts), dict(weights)
            if not np.isfinite(rows).all():
                return np.inf, found
            return sum(self._fit(t, rows, weights, found) for t in self._problem.targets), found

        return on_root(fit, self._problem.comm)

    def _fit(
        self, target: Target, rows: Array, weights: Mapping[str, Array], found: dict[str, Array]
    ) -> float:
        """The logarithm of one equation's loss. Its linear unknowns go into `found`."""
        problem, unknowns = self._problem, self._problem.unknowns
        terms = {j: problem.terms[j] for j in target.free}
        varied = {j: term for j, term in terms.items() if isinstance(term, Variation)}
        # A factor of a whole product is taken as constant, which leaves the fit linear.
        factors = {}
        for name, facts in (
            (name, problem.facts[name]) for name in {t.of for t in varied.values()}
        ):
            common = sorted(
                n for n in frozenset.intersection(*facts.products) if not unknowns[n].held
            )
            if common and any(len(each) > 1 for each in facts.products):
                factors[name] = min(common, key=lambda n: len(unknowns[n].use.of))
        varied = {
            j: t
            for j, t in varied.items()
            if unknowns[t.unknown].use.linear
            and (factors.get(t.of) != t.unknown or np.all(t.direction == 1))
        }
        columns = [j for j in terms if j in varied or not isinstance(terms[j], Variation)]
        # Where the variations make up a whole term, they get its value and not a change of it.
        whole = {t.of for t in varied.values() if all(problem.facts[t.of].products)}
        known = target.known_part(rows.shape[1])
        known[[*map(problem.names.index, whole)]] = 0.0
        y = rows[:, len(problem.terms) + problem.fields.index(target.field)] - rows @ known
        values = dict(zip(columns, least_squares(rows[:, columns], y), strict=True))
        scales = {problem.names[j]: value for j, value in (values | dict(target.fixed)).items()}
        levels = {
            t.of: values[j] / weights[t.unknown][0]
            for j, t in varied.items()
            if factors.get(t.of) == t.unknown
        }
        for name in {t.unknown for t in varied.values()}:
            of = next(t.of for t in varied.values() if t.unknown == name)
            step = sum(
                values[j] * t.direction
                for j, t in varied.items()
                if (t.unknown, t.of) == (name, of)
            )
            scale = scales[of] * (1.0 if factors.get(of) == name else levels.get(of, 1.0))
            found[name] = weights[name] * (of not in whole or unknowns[name].held) + step / (
                scale or 1.0
            )
        left = y - rows[:, columns] @ np.array([*values.values()])
        return float(np.log(left @ left + np.finfo(float).tiny))


class _Part:
    """One experiment's rows. Only the columns with unknowns are assembled more than once."""

    def __init__(self, problem: Problem, holders: Problem, plan: Plan) -> None:
        self._tested, self._radial = tested(problem, plan), problem.radial
        walls = [side for side, kind in problem.boundary.items() if kind == "natural"]
        self._chosen = self._tested.space.within(walls).ravel()
        self._form, whole = self._tested.form(holders), self._tested.form(problem)
        frames, self._windows = plan.survey.frames, []
        starts = evenly(max(len(frames) - _WINDOW + 1, 1), _WINDOWS[plan.data.dim])
        for window in (list(frames[i : i + _WINDOW]) for i in starts):
            times, fields = plan.data.times[window], self._tested.source.fields(window)
            values = streamed_rates(([values] for values in fields), times, whole.rates)
            tests = time_tests(times, 1, problem.time_order)
            self._windows.append((tests, [versions[0] for versions in values]))
        self._rows = self._assembled(whole)

    def rows(self, weights: Mapping[str, Array], varying: Sequence[bool]) -> Array:
        """[Ξ | y of each field] on rank 0, with these weights. Collective."""
        for name, unknown in self._form.unknowns.items():
            unknown.spline = unknown.spline.with_weights(weights[name])
        self._rows[:, np.flatnonzero(varying)] = self._assembled(self._form)[:, : sum(varying)]
        return self._rows

    def _assembled(self, form: FusedForm) -> Array:
        source, restriction, terms = self._tested.source, self._tested.restriction, len(form.terms)
        sums = np.zeros((len(self._windows), len(restriction.touched), form.width))
        for total, (tests, frames) in zip(sums, self._windows, strict=True):
            for i, values in enumerate(frames):
                form.time.value = tests.times[i]
                source.load(form, values)
                with np.errstate(all="ignore"):
                    rows = restriction(form.assemble())
                    total[:, :terms] += tests.integrals["quintic"][0, i] * rows[:, :terms]
                total[:, terms:] += tests.difference[0, i] * rows[:, terms:]
        whole = collect(sums, restriction, form.domain.comm)
        if whole is None:
            return np.zeros((0, form.width))
        whole = whole / self._tested.space.volumes(self._radial)[:, None]
        return whole[:, self._chosen].reshape(-1, form.width)
