"""Fit the instrument's parameters together with the equations, as a linear mixed model.

A gain or a shift for each frame is a random effect with mean zero. Terms are chosen with those
effects integrated out, since their slow parts imitate growth and drift.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from vsi_fenicsx.core.arrays import Array, Mask
from vsi_fenicsx.selection.criterion import Criterion
from vsi_fenicsx.selection.fits import Fit, Priors, System
from vsi_fenicsx.selection.reweighting import choose_from
from vsi_fenicsx.selection.rows import Rows
from vsi_fenicsx.selection.triangular import gram_root
from vsi_fenicsx.selection.weighting import Weighting, model_weighting

_ROUNDS = 3
_EM_STEPS = 20
_SHOWN = 9.0  # χ²
_FAINT = 1e-4  # of the time derivative's square
_CREDIBLE = 6.0
_SHAPE_DOUBT = 0.03  # no blur is exactly Gaussian, nor undone exactly


@dataclass(frozen=True)
class Effect:
    """Parameters of one experiment, as (frames, kinds). A single row holds for all frames.

    Attributes:
        values: Those that the rows were assembled with.
        scale: A generous guess of their standard deviation.
        seen: Which frames the rows test. Their values have mean zero.
        usual: A value that instruments commonly have, and that so needs less proof. One far
            below it is the detail that the spline fit gave up, and only widens the intervals.
    """

    experiment: int
    values: Array
    scale: float
    seen: Mask
    usual: float = 0.0

    @property
    def by_frame(self) -> bool:
        """Whether each frame has its own values. Otherwise they cannot be negative."""
        return len(self.values) > 1


@dataclass(frozen=True)
class Response:
    """The change of one equation's residual with one effect: Σ along[j] ⊗ across[j].

    Attributes:
        along: As (parts, time waves, frames).
        across: As (parts, frames, space waves, kinds).
    """

    along: Array
    across: Array

    def columns(self, wave: int, by_frame: bool) -> Array:
        """For one time wave: (space waves, parameters)."""
        if not by_frame:
            return np.einsum("jf,jfwk->wk", self.along[:, wave], self.across)
        block = np.einsum("jf,jfwk->wfk", self.along[:, wave], self.across)
        return block.reshape(len(block), -1)

    def times(self, values: Array) -> Array:
        """The change of the rows with these parameters."""
        return np.sum(self.along @ np.sum(self.across * values[:, None], axis=-1), axis=0)


@dataclass(frozen=True)
class Regression:
    """One equation: its rows in each experiment, its response to each effect, and a first fit."""

    experiments: Sequence[Rows]
    responses: Sequence[Response]
    priors: Priors
    fit: Fit


@dataclass(frozen=True)
class Calibration:
    """The joint fit.

    Attributes:
        values: For each effect.
        shown: For each effect, whether it explains clearly more than chance.
        fits: For each equation, the model that is best with the effects integrated out.
        variances: For each equation, what the effects add to its coefficients' variances.
        imitated: For each equation, a root of the covariance of the coefficients, of all terms,
            that the error of the values imitates.
        moved: The largest change of a coefficient or a loss that the new values cause, in
            standard errors.
    """

    values: list[Array]
    shown: list[bool]
    fits: list[Fit]
    variances: list[Array]
    imitated: list[Array]
    moved: float


class _Normal:
    """One equation's weighted normal equations in the effects and the columns."""

    def __init__(self, equation: Regression, weighting: Weighting, effects: Sequence[Effect]):
        self.system = weighting.system(equation.experiments, equation.priors)
        count, places = sum(e.values.size for e in effects), _places(effects)
        self.effects, self.cross = np.zeros((count, count)), np.zeros((count, self.system.width))
        for i, (rows, weights) in enumerate(
            zip(equation.experiments, weighting.weights, strict=True)
        ):
            mine = [j for j, effect in enumerate(effects) if effect.experiment == i]
            where = np.array([n for j in mine for n in range(count)[places[j]]], dtype=int)
            for wave, weight in enumerate(weights[..., None] if mine else ()):
                parts = [equation.responses[j].columns(wave, effects[j].by_frame) for j in mine]
                block = weight * np.hstack(parts)
                self.effects[np.ix_(where, where)] += block.T @ block
                self.cross[where] += block.T @ (weight * rows.signal[wave])

    def marginal(self, root: Array, applied: Array) -> System:
        """The system with effects root · z integrated out, where z is standard normal."""
        sizes, signal = self.system.sizes, self.system.signal
        gram, cross = sizes * (signal.T @ signal) * sizes[:, None], self.cross.copy()
        # Go back to the rows without any correction, where the prior is centred.
        gram[-1] -= applied @ cross
        gram[:, -1] -= applied @ cross
        gram[-1, -1] += applied @ self.effects @ applied
        cross[:, -1] -= self.effects @ applied
        factor = linalg.cholesky(root.T @ self.effects @ root + np.eye(root.shape[1]), lower=True)
        absorbed = linalg.solve_triangular(factor, root.T @ cross, lower=True)
        marginal = gram_root((gram - absorbed.T @ absorbed) / sizes / sizes[:, None], 1e-15) * sizes
        marginal[:, np.setdiff1d(range(len(sizes) - 1), self.system.live)] = 0.0
        return System(marginal, self.system.noise * sizes, self.system.priors)

    def imitation(self, root: Array) -> Array:
        """A root of the covariance of the coefficients that effects root · z would pass for."""
        live, sizes = self.system.live, self.system.sizes
        inverse = np.linalg.pinv(self.system.signal[:, live], rcond=1e-6)
        moves = np.zeros((self.system.width - 1, root.shape[1]))
        moves[live] = inverse @ inverse.T @ (self.cross[:, live] / sizes[live]).T @ root
        return np.linalg.qr(moves.T, mode="r").T / sizes[:-1, None]

    def profiled(self, subset: Sequence[int]) -> tuple[Array, Array, Array, Array]:
        """With the coefficients eliminated: the effects' curvature and gradient.

        Also how the coefficients move with the effects, and their own variances.
        """
        # The effects' columns hold the same noise as the terms', so it needs no correction here.
        signal = self.system.signal * self.system.sizes
        plain = System(signal, 0 * signal, Priors())
        inverse = np.linalg.inv(plain.curvature(subset))
        taken = self.cross[:, list(subset)] @ inverse
        gradient = self.cross @ plain.fit(subset).vector(plain.width)
        return self.effects - taken @ taken.T, gradient, inverse @ taken.T, np.sum(inverse**2, 1)


def calibrate(equations: Sequence[Regression], effects: Sequence[Effect]) -> Calibration:
    """Alternate between the weights, the terms, and the effects with their variances."""
    places, fits = _places(effects), [equation.fit for equation in equations]
    values = applied = np.concatenate([effect.values.ravel() for effect in effects])
    covariances = [effect.scale**2 * np.eye(effect.values.shape[1]) for effect in effects]
    by_frame = any(effect.by_frame for effect in effects)
    rules = list[Criterion]()
    for round_ in range(_ROUNDS):
        normals = []
        # Flicker and shake must first be out of the weights, or they would hide the terms.
        selects = round_ == (_ROUNDS - 1 if by_frame else 0)
        for i, equation in enumerate(equations):
            corrected = _corrected(equation, effects, values - applied)
            weighting = model_weighting(corrected, fits[i])
            if by_frame and round_ == 0:
                # Until they are undone, these faults make all terms look like noise.
                variances = [weighting.spectrum.variance(r, n) for n, r in enumerate(corrected)]
                weighting = replace(weighting, weights=[each**-0.5 for each in variances])
            normals.append(_Normal(equation, weighting, effects))
            system = normals[-1].marginal(_root(effects, covariances), applied)
            fits[i] = system.fit(fits[i].subset)
            if selects:
                chosen, rule, _ = choose_from(system, corrected, weighting, fits[i])
                fits[i] = chosen if chosen.subset else fits[i]
                rules.append(rule)
        curvatures, gradients, slopes, plain = zip(
            *(normal.profiled(fit.subset) for normal, fit in zip(normals, fits, strict=True)),
            strict=True,
        )
        curvature = np.sum(curvatures, axis=0)
        pull = curvature @ applied - np.sum(gradients, axis=0)
        values, covariances = _solved(curvature, pull, effects, covariances)
        # Where no step is worth taking, new weights would change nothing.
        if rules and (values - applied) @ curvature @ (values - applied) < _SHOWN:
            break
    shown = []
    for j, effect in enumerate(effects):
        others = [c * (i != j) for i, c in enumerate(covariances)]
        without = _posterior(curvature, pull, _root(effects, others))[0]
        gains = [
            _loss(c, g, without - applied) - _loss(c, g, values - applied)
            for c, g in zip(curvatures, gradients, strict=True)
        ]
        shown.append(_is_shown(effect, values[places[j]], gains, rules))
    unused = np.concatenate(
        [np.full(e.values.size, not s) for e, s in zip(effects, shown, strict=True)]
    )
    posterior = _posterior(curvature, pull, _root(effects, covariances))[1]
    for effect, place, covariance in zip(effects, places, covariances, strict=True):
        if effect.by_frame:
            # The mean over frames is held at zero, so all of its true value is error.
            ones = np.ones((len(effect.values),) * 2)
            posterior[place, place] += np.kron(ones, covariance / effect.seen.sum())
        else:
            posterior[place, place] += np.diag(_SHAPE_DOUBT * values[place]) ** 2
    doubt = posterior * np.outer(~unused, ~unused) + np.outer(values * unused, values * unused) / 4
    values = values * ~unused
    imitated = [n.imitation(gram_root(posterior * np.outer(~unused, ~unused)).T) for n in normals]
    variances = [np.einsum("ij,jk,ik->i", slope, doubt, slope) for slope in slopes]
    shifts = [slope @ (values - applied) for slope in slopes]
    steps = [
        np.abs(shift) / np.sqrt(own * rule.dispersion + added)
        for shift, own, added, rule in zip(shifts, plain, variances, rules, strict=True)
    ]
    # A step also counts if it would remove a misfit that is worth a warning.
    step = values - applied
    for own, rule in zip(curvatures, rules, strict=True):
        steps.append(np.sqrt([abs(step @ own @ step) / (len(step) + _FAINT * rule.signal)]))
    # Should the new values not be applied, the coefficients are off by that shift.
    variances = [added + shift**2 / 2 for added, shift in zip(variances, shifts, strict=True)]
    found = [values[p].reshape(e.values.shape) for e, p in zip(effects, places, strict=True)]
    return Calibration(
        found, shown, fits, variances, imitated, float(np.concatenate(steps).max(initial=0))
    )


def _solved(
    curvature: Array, pull: Array, effects: Sequence[Effect], covariances: list[Array]
) -> tuple[Array, list[Array]]:
    """The posterior mean of the parameters, and their covariances by the EM algorithm."""
    places = _places(effects)
    for _ in range(_EM_STEPS * any(effect.by_frame for effect in effects)):
        values, posterior = _posterior(curvature, pull, _root(effects, covariances))
        covariances = [
            _covariance(values[p], posterior[p, p], len(c)) if e.by_frame else c
            for e, p, c in zip(effects, places, covariances, strict=True)
        ]
    values = _posterior(curvature, pull, _root(effects, covariances))[0]
    for j, (effect, place) in enumerate(zip(effects, places, strict=True)):
        if not effect.by_frame and values[place].min() < 0:
            covariances = [c * (i != j) for i, c in enumerate(covariances)]
            values = _posterior(curvature, pull, _root(effects, covariances))[0]
    return values, covariances


def _is_shown(
    effect: Effect, values: Array, gains: Sequence[float], rules: Sequence[Criterion]
) -> bool:
    """Whether an effect takes enough off the losses, each against its own discrepancy."""
    # Far beyond their scale the values are no instrument's, and the linearisation fails.
    if not np.sqrt(np.mean(values**2)) < _CREDIBLE * effect.scale:
        return False
    if effect.usual and values.max() < effect.usual / 2:
        return False
    if effect.usual and values.max() < 2 * effect.usual and sum(gains) > _SHOWN:
        return True
    pairs = zip(gains, rules, strict=True)
    shares = [max(gain - values.size + 1, 0) / rule.dispersion for gain, rule in pairs]
    return bool(sum(shares) > _SHOWN)


def _places(effects: Sequence[Effect]) -> list[slice]:
    ends = np.cumsum([effect.values.size for effect in effects])
    return [slice(end - effect.values.size, end) for effect, end in zip(effects, ends, strict=True)]


def _corrected(equation: Regression, effects: Sequence[Effect], step: Array) -> list[Rows]:
    experiments = [replace(rows, signal=rows.signal.copy()) for rows in equation.experiments]
    for effect, response, place in zip(effects, equation.responses, _places(effects), strict=True):
        change = response.times(step[place].reshape(effect.values.shape))
        experiments[effect.experiment].signal[..., -1] += change
    return experiments


def _root(effects: Sequence[Effect], covariances: Sequence[Array]) -> Array:
    """A square root of the prior covariance of all parameters."""
    blocks = []
    for effect, covariance in zip(effects, covariances, strict=True):
        mean = effect.seen / effect.seen.sum() if effect.by_frame else 0
        blocks.append(np.kron(np.eye(len(effect.values)) - mean, gram_root(covariance).T))
    return linalg.block_diag(*blocks)


def _posterior(curvature: Array, pull: Array, root: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the parameters."""
    values, vectors = np.linalg.eigh(root.T @ curvature @ root)
    basis = root @ vectors / np.sqrt(1 + np.maximum(values, 0))
    return basis @ (basis.T @ pull), basis @ basis.T


def _covariance(values: Array, posterior: Array, kinds: int) -> Array:
    """An EM step on second differences, which a misfit that is smooth in time cannot inflate."""
    count = len(values) // kinds
    bends = np.diff(np.eye(count), 2, axis=0) / np.sqrt(6 * (count - 2))
    moments = (np.outer(values, values) + posterior).reshape(count, kinds, count, kinds)
    return np.einsum("fg,fagb->ab", bends.T @ bends, moments)


def _loss(curvature: Array, gradient: Array, step: Array) -> float:
    return float(step @ (2 * gradient + curvature @ step))
