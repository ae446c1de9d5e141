"""Fit diffusion couples by forward simulation: the step is known, and only its place is fitted.

A diffusivity is fitted as its logarithm, since it must stay positive and may span decades.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.core.progress import Progress
from vsi_fenicsx.discovery.couples import Couple
from vsi_fenicsx.discovery.posterior import Posterior, joint_prior, with_posterior
from vsi_fenicsx.discovery.problem import Key, Problem
from vsi_fenicsx.discovery.unknowns import weight_keys, weights_of, with_unknowns
from vsi_fenicsx.model.diagnostics import Diagnostic, diagnostic
from vsi_fenicsx.model.result import Equation, Estimate, Result
from vsi_fenicsx.refinement.anneal import Anneal
from vsi_fenicsx.refinement.gauss_newton import MISFIT
from vsi_fenicsx.refinement.trajectory import Trajectory
from vsi_fenicsx.selection.joint import JointFit, JointPrior, joint_fit, squares

_ITERATIONS, _HALVINGS = 40, 8
_STRIDE = 1.0  # the most that one step changes a logarithm
_SETTLED = 0.05  # of χ²
_PRECISION = 1e-4  # of the simulation, as a share of the step
_JOINT = "@"  # stands for the field in the key of a joint's place


def fit_couples(problem: Problem, couples: Sequence[Couple]) -> Result:
    """The result for a problem whose terms are named. Collective."""
    problem = _with_ranges(with_unknowns(problem, problem.experiments, {}), couples)
    kinds = set(problem.boundary.values())
    choices = (
        [True] if problem.radial or kinds == {"natural"} else [False] + [True] * (kinds == {"auto"})
    )

    def best() -> Result:
        progress, fits = Progress("Fitting the couple", len(choices)), list[_Fit]()
        for walls in choices:
            fits.append(_Fit(problem, couples, walls, fits[-1].state.values if fits else None))
            for done in fits[-1].iterations():
                progress.update(len(fits) - 1 + done, "walls at the ends" if walls else "open ends")
        return min(fits, key=lambda fit: fit.deviance).result()

    with np.errstate(over="ignore", invalid="ignore"):
        return on_root(best, problem.comm)


def _with_ranges(problem: Problem, couples: Sequence[Couple]) -> Problem:
    """The many samples on the two plateaus say nothing of a function, so they get no density."""
    unknowns, levels = dict(problem.unknowns), np.vstack([couple.levels for couple in couples])
    for name, each in problem.unknowns.items():
        density = each.density
        for axis, (argument, x) in enumerate(zip(each.use.of, each.axes, strict=True)):
            if argument in problem.fields:
                own = levels[:, problem.fields.index(argument)]
                apart = np.clip(np.abs(x[:, None] - own).min(axis=1) / (0.15 * np.ptp(x)), 0, 1)
                density = np.moveaxis(np.moveaxis(density, axis, -1) * apart**3, -1, axis)
        unknowns[name] = replace(each, density=density / density.max())
    return replace(problem, unknowns=unknowns)


@dataclass(frozen=True)
class _State:
    values: Array
    runs: Sequence[Trajectory]
    residuals: Array


class _Fit:
    """Gauss-Newton steps in the coefficients, the weights and the joints. Rank-local."""

    def __init__(
        self, problem: Problem, couples: Sequence[Couple], walls: bool, start: Array | None
    ) -> None:
        self._problem, self._walls, names = problem, walls, problem.names
        self._fixed = {(t.field, names[j]): v for t in problem.targets for j, v in t.fixed.items()}
        free = [(t.field, names[j]) for t in problem.targets for j in t.free]
        self._anneals = [Anneal(each, problem, [*free, *self._fixed], walls) for each in couples]
        self._keys: list[Key] = [*free, *weights_of(problem)]
        self._all = [*self._keys, *((_JOINT, str(i)) for i in range(len(couples)))]
        self._seen = np.concatenate([anneal.seen for anneal in self._anneals])
        self._owners = np.concatenate([anneal.owners for anneal in self._anneals])
        self._steps = np.array(
            [np.ptp(self._seen[self._owners == i]) for i in range(len(problem.fields))]
        )
        first, self._logs = self._first_values(free)
        self.state, self.converged = self._state(first if start is None else start), False
        self._freedom = 0.0

    def _first_values(self, free: Sequence[Key]) -> tuple[Array, Mask]:
        """Each field's diffusive terms share the mean diffusivity, and the others start at 0."""
        problem, couple = self._problem, self._anneals[0].couple
        values, logs = dict.fromkeys(free, 0.0) | weights_of(problem), set[Key]()
        own = [k for k in (*free, *self._fixed) if problem.facts[k[1]].order == 2]
        own = [(u, term) for u, term in own if u in problem.facts[term].fields]
        levels = {}
        for u, term in own:
            for name, use in problem.facts[term].unknowns.items():
                if (u, term) in self._fixed and use.linear and not problem.unknowns[name].held:
                    levels[u, term] = weight_keys(name, problem.unknowns[name])
                    values |= dict.fromkeys(levels[u, term], 1.0)
        levels |= {key: [key] for key in own if key in free}
        rates = self._anneals[0].diffusivities(values | dict.fromkeys(own, 1.0))
        mean = couple.moments()[1] ** 2 / couple.times[-1]
        # Of several fields, a term moves its own only if that field is differentiated in it.
        moving = {key: rates[key] for key in levels if self._is_own_flux(key) and rates[key] > 0}
        for key, keys in levels.items():
            count = sum(other[0] == key[0] for other in moving)
            values |= dict.fromkeys(keys, mean / count / rates[key] if key in moving else 0.0)
            logs |= set(keys) if key in moving and count == 1 else set()
        joints = [anneal.couple.moments()[0] for anneal in self._anneals]
        limits = joint_prior(problem, self._all).limits
        first = np.clip([*(values[key] for key in self._keys), *joints], *limits)
        return first, np.array([key in logs for key in self._all]) & (first > 0)

    def _is_own_flux(self, key: Key) -> bool:
        return key[0] in self._problem.facts[key[1]].differentiated

    def _state(self, values: Array) -> _State:
        coefficients = self._fixed | dict(zip(self._keys, values.tolist(), strict=False))
        pairs = zip(self._anneals, values[len(self._keys) :], strict=True)
        runs = [anneal.run(coefficients, joint) for anneal, joint in pairs]
        found = [a.predicted(each.frames) for a, each in zip(self._anneals, runs, strict=True)]
        return _State(values, runs, self._seen - np.concatenate(found))

    @property
    def _noise(self) -> Array:
        """Each field's standard deviation about the fit."""
        counts = np.bincount(self._owners)
        freedom = np.maximum(counts * (1 - self._freedom / counts.sum()), 1)
        variance = np.bincount(self._owners, self.state.residuals**2) / freedom
        return np.sqrt(variance + (_PRECISION * self._steps) ** 2)

    @property
    def deviance(self) -> float:
        """Akaike's criterion, less a constant."""
        return float(2 * np.log(self._noise[self._owners]).sum() + self._freedom)

    def _correlation(self) -> Array:
        """By field, that of neighbouring residuals."""
        own = [self.state.residuals[self._owners == i] for i in range(len(self._steps))]
        return np.array([max(r[1:] @ r[:-1] / (r @ r + 1e-300), 0.0) for r in own])

    def _linearised(self) -> tuple[Array, JointPrior, Array, Array]:
        """The rows and the prior in the fitted variables, their present values, and dx/dθ."""
        state, count = self.state, len(self._keys)
        slopes = np.where(self._logs, state.values, 1.0)
        at = np.where(self._logs, np.log(slopes), state.values)
        parts = zip(self._anneals, state.runs, state.values[count:], strict=True)
        blocks = [anneal.derivatives(run, joint, self._keys) for anneal, run, joint in parts]
        joints = block_diag(*(block[:, count:] for block in blocks))
        matrix = np.c_[np.vstack([block[:, :count] for block in blocks]), joints] * slopes
        rows = np.c_[matrix, state.residuals + matrix @ at] / self._noise[self._owners, None]
        prior = joint_prior(self._problem, self._all)
        ties, limits = prior.constraints * slopes, prior.limits.copy()
        with np.errstate(divide="ignore"):
            limits[:, self._logs] = np.log(np.maximum(limits[:, self._logs], 0))
        levels = prior.levels - prior.constraints @ state.values + ties @ at
        return rows, JointPrior(prior.splines, ties, levels, limits), at, slopes

    def iterations(self) -> Iterator[float]:
        """Improve the fit, and yield a rough share of the work after each step."""
        for i in range(_ITERATIONS):
            self._last = rows, prior, at, _ = self._linearised()
            found, noise = joint_fit(rows, prior), self._noise[self._owners]
            self._freedom, whole = float(found.freedom.sum()), np.vstack([rows, found.penalty])
            promised = squares(whole, at) - squares(whole, found.values)
            step, before = found.values - at, self.state
            if promised < _SETTLED:
                break
            step /= max(np.abs(step[self._logs]).max(initial=0.0) / _STRIDE, 1.0)
            for moved in at + 0.5 ** np.arange(_HALVINGS)[:, None] * step:
                with suppress(ComputationError):
                    state = self._state(np.where(self._logs, np.exp(moved * self._logs), moved))
                    loss = np.sum((state.residuals / noise) ** 2) + squares(found.penalty, moved)
                    if loss < squares(whole, at):
                        self.state = state
                        break
            if self.state is before:
                break
            yield 1 - 0.7 ** (i + 1)
        self.converged = promised < 20 * _SETTLED

    def result(self) -> Result:
        """The fitted law, with bands that allow for residuals that follow each other."""
        problem, (rows, prior, _, slopes), links = self._problem, self._last, self._correlation()
        found: JointFit = joint_fit(rows, prior)
        widening = np.sqrt(np.max((1 + links) / np.maximum(1 - links, 0.02)))
        found = replace(
            found, values=self.state.values, root=widening * slopes[:, None] * found.root
        )
        posterior = Posterior.of(problem, self._all, found, rows / np.r_[slopes, 1])
        values = self._fixed | dict(posterior.values)
        equations = {
            u: Equation(
                {
                    t: Estimate(c, (c, c))
                    for t in problem.names
                    if (c := values.get((u, t))) is not None
                }
            )
            for u in problem.equations
        }
        joints = zip(self._anneals, self.state.values[len(self._keys) :], strict=True)
        places = ", ".join(f"{x:.4g} (given: {anneal.couple.joint:.4g})" for anneal, x in joints)
        decision = (
            f"Refinement: fitted as a diffusion couple, from a step at x = {places}, in a sample "
            f"that {'ends where the data does' if self._walls else 'goes on past the data'}."
        )
        record = {"status": "converged" if self.converged else "not converged", "couple": True}
        result = Result(
            equations,
            boundaries=dict.fromkeys(("xmin", "xmax"), "natural" if self._walls else "unknown"),
            settings={"method": "wide", "decisions": [decision], "refinement": record},
            noise=dict(zip(problem.fields, self._noise.tolist(), strict=True)),
        )
        positive = {key for key, is_log in zip(self._all, self._logs, strict=True) if is_log}
        unknowns = {
            name: replace(each, limits=(max(each.limits[0], 0.0), each.limits[1]))
            if positive & set(weight_keys(name, each))
            else each
            for name, each in problem.unknowns.items()
        }
        result = result.diagnosed(self._doubts(links))
        return with_posterior(result, replace(problem, unknowns=unknowns), posterior)

    def _doubts(self, links: Array) -> Iterator[Diagnostic]:
        counts, shares = np.bincount(self._owners), self._noise * np.sqrt(links) / self._steps
        for name, link, count, share in zip(
            self._problem.fields, links, counts, shares, strict=True
        ):
            if link > 3 / np.sqrt(count) and share > MISFIT / 10:
                sentence = (
                    f"the fitted profile misses the data by {share:.1%} of the step, beyond the "
                    "noise. The end compositions may differ from the step's, a second phase may "
                    "have formed, or the terms may be too few."
                )
                yield diagnostic("trajectory-misfit", name, sentence, share=share)
        if not self.converged:
            sentence = "The fit of the couple did not converge, so better values may exist."
            yield diagnostic("not-converged", None, sentence)
