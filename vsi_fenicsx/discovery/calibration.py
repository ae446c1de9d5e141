"""Fit the gain and the shift of each frame, and the blur, together with the equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.projected import assemble_responses
from vsi_fenicsx.assembly.wide_tests import Restriction
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.parallel import on_root
from vsi_fenicsx.discovery.analysis import Analysis
from vsi_fenicsx.discovery.assembling import Assembled, projected_fields
from vsi_fenicsx.discovery.measuring import known_noise
from vsi_fenicsx.discovery.options import WideMethod
from vsi_fenicsx.discovery.planning import Plan
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.discovery.time_choice import long_intervals
from vsi_fenicsx.measurement.estimation import with_noise
from vsi_fenicsx.measurement.model import Distortion
from vsi_fenicsx.measurement.noise_estimation import FAINT
from vsi_fenicsx.measurement.pilot import SHORT_AXIS
from vsi_fenicsx.selection.fits import Fit
from vsi_fenicsx.selection.mixed_model import Calibration, Effect, Regression, Response, calibrate
from vsi_fenicsx.selection.rows import Rows

type Models = Mapping[str, Mapping[str, float]]  # coefficients, by field and term

type Part = tuple[int, str]  # an experiment, and the name of a part

# A generous size of each part: a share of the signal, pixels, and square pixels.
_SCALES = {"gain": 0.05, "shift": 1.0, "blur": 3.0}
_BINNING = 1 / 12  # the variance of a pixel that averages over its area
_NUDGE = 1e-4  # of that size
_MOST_PARAMETERS = 1000
_MOST_TIME_WAVES, _MOST_SPACE_WAVES = 64, 1200
_SETTLED = 1.5  # standard errors
_EVEN = 0.01  # pixels are alike if their sizes differ by less than this share


@dataclass(frozen=True)
class Step:
    """One round's outcome.

    Attributes:
        plans: With the new values, or None if the present ones will do.
        variances: What the fitted parts add to the variance of each coefficient.
        imitated: By field, as in `Priors`, but with a row for each of the problem's terms.
    """

    plans: list[Plan] | None
    variances: Models
    imitated: Mapping[str, Array]


class Calibrator:
    """Holds the values of the parts that are open, by experiment and name. Calls are collective."""

    def __init__(self, problem: Problem, method: WideMethod, assembled: Sequence[Assembled]):
        self._problem, self._method = problem, method
        self._given = [part.plan for part in assembled]
        self._values = {
            (i, name): np.zeros(shape)
            for i, part in enumerate(assembled)
            for name, shape in _open_parts(part, method).items()
        }
        # The terms that each response was last assembled for, and on rank 0 that response.
        self._known: dict[Part, tuple[Mapping[str, set[str]], Array | None]] = {}

    @property
    def has_blur(self) -> bool:
        """Whether a blur has been fitted."""
        return any(name == "blur" and each.any() for (_, name), each in self._values.items())

    def step(self, assembled: Sequence[Assembled], analysis: Analysis | None) -> Step:
        """Improve the values once. `analysis` is on rank 0 alone."""
        comm, names = self._problem.comm, self._problem.names
        models = on_root(lambda: _models(analysis, names) if analysis else {}, comm)
        # Linear terms commute with a blur, so they neither show one nor suffer from it.
        facts = [self._problem.facts[term] for terms in models.values() for term in terms]
        nonlinear = any(each.complexity and not each.on_boundary for each in facts)
        keys = [key for key in self._values if key[1] != "blur"]
        # Blur is faint beside flicker or shake, so it waits until those are undone.
        waits = not set(keys) <= set(self._known)
        keys += [
            k
            for k, v in self._values.items()
            if k[1] == "blur" and not waits and (nonlinear or v.any())
        ]
        if not keys:
            return Step(None, {}, {})
        terms = {field: set(model) for field, model in models.items()}
        for i in sorted({i for i, _ in keys}):
            stale = [
                k
                for k in keys
                if k[0] == i and (k[1] == "blur" or self._known.get(k, (None,))[0] != terms)
            ]
            responses = self._responses(assembled[i], stale, models) if stale else []
            self._known |= {key: (terms, each) for key, each in zip(stale, responses, strict=True)}
        responses = [self._known[key][1] for key in keys]
        found = on_root(lambda: self._fitted(analysis, keys, responses, models), comm)
        variances = {
            target.field: {names[target.free[j]]: v for j, v in zip(fit.subset, added, strict=True)}
            for target, fit, added in zip(
                self._problem.targets, found.fits, found.variances, strict=True
            )
        }
        imitated = {
            target.field: np.eye(len(names))[:, target.free] @ root
            for target, root in zip(self._problem.targets, found.imitated, strict=True)
            if any(found.shown)
        }
        switched = any(self._values[k].any() != s for k, s in zip(keys, found.shown, strict=True))
        # However small, a step counts if it makes a selected term needless.
        switched |= any(found.shown) and any(
            terms[t.field] - {*variances[t.field], *(names[j] for j in t.fixed)}
            for t in self._problem.targets
        )
        if found.moved < _SETTLED and not switched:
            return self.step(assembled, analysis) if waits else Step(None, variances, imitated)
        self._values |= dict(zip(keys, found.values, strict=True))
        return Step([self._plan(i) for i in range(len(assembled))], variances, imitated)

    def _distortion(self, experiment: int, values: Mapping[Part, Array]) -> Distortion:
        plan = self._given[experiment]
        given, frames = plan.measurement.distortion, list(plan.survey.frames)
        assert given is not None
        gain, offset, shift, blur = (
            a.copy() for a in (given.gain, given.offset, given.shift, given.blur)
        )
        if (both := values.get((experiment, "gain"))) is not None:
            logarithms, offsets = np.hsplit(both, 2)
            means, spreads = (
                [table[n] for n in plan.readings.names]
                for table in (plan.survey.mean, plan.survey.spread)
            )
            gain[frames] = np.exp(logarithms)
            offset[frames] = (1 - gain[frames]) * means + offsets * spreads
        shift[frames] = values.get((experiment, "shift"), shift[frames])
        if (experiment, "blur") in values:
            blur = values[experiment, "blur"].item() * (_pixels(plan).min() / _pixels(plan)) ** 2
        return replace(given, gain=gain, offset=offset, shift=shift, blur=blur)

    def _plan(self, experiment: int) -> Plan:
        plan = self._given[experiment]
        if not any(i == experiment and v.any() for (i, _), v in self._values.items()):
            return plan
        data, distortion = plan.readings, self._distortion(experiment, self._values)
        model = replace(plan.measurement, distortion=distortion)
        if (distortion.gain != 1).any() or distortion.shift.any():
            # Flicker and shake may have passed for correlated noise.
            known = known_noise(self._method, data.names)
            model = with_noise(model, data, plan.survey.frames, self._method.measurement, known)
        return replace(plan, measurement=model)

    def _responses(
        self, part: Assembled, keys: Sequence[Part], models: Models
    ) -> Sequence[Array | None]:
        """On rank 0: (kinds, summaries, tests, 2 × equations), right-hand sides before masses."""
        plan, steps = part.plan.roughly(), []
        assert plan.measurement.distortion is not None
        distortions = [plan.measurement.distortion]
        for key in keys:
            steps.append(_NUDGE * _SCALES[key[1]])
            for unit in np.eye(self._values[key].shape[1]):
                nudged = {**self._values, key: self._values[key] + steps[-1] * unit}
                distortions.append(self._distortion(key[0], nudged))
        source, fields = projected_fields(plan, self._problem), self._problem.fields
        terms = [t for t in part.terms if any(t.name in model for model in models.values())]
        form = FusedForm(source.domain, fields, terms, source.quadrature)
        mixing = np.zeros((form.width, 2, len(models)))
        for i, (field, coefficients) in enumerate(models.items()):
            mixing[: len(terms), 0, i] = [coefficients.get(term.name, 0.0) for term in terms]
            mixing[len(terms) + fields.index(field), 1, i] = 1.0
        restriction = Restriction(source.domain, plan.tests, source.lattice)
        sums = assemble_responses(
            source,
            form,
            restriction,
            replace(plan.measurement, distortion=None).corrected(plan.readings),
            distortions,
            plan.survey.frames,
            part.time.summary,
            mixing.reshape(form.width, -1),
        )
        if sums is None:
            return [None] * len(keys)
        assert part.series is not None
        sums /= part.series.space.volumes(self._problem.radial)[:, None]
        ends = np.cumsum([self._values[key].shape[1] for key in keys])
        return [each / step for each, step in zip(np.split(sums, ends[:-1]), steps, strict=True)]

    def _fitted(
        self,
        analysis: Analysis | None,
        keys: Sequence[Part],
        responses: Sequence[Array | None],
        models: Models,
    ) -> Calibration:
        assert analysis is not None
        views = []
        for i, view in enumerate(analysis.views):
            # The fastest waves in time show best what was done to single frames.
            if any(j == i and name != "blur" for j, name in keys):
                view = view.tested_by(
                    view.time.avoiding(long_intervals(view.time.times), _MOST_TIME_WAVES)
                )
            views.append(view)
        kept = [
            np.argsort(view.modes.wavenumber, kind="stable")[: _waves(view.modes.wavenumber)]
            for view in views
        ]
        equations = []
        for number, trial in enumerate(analysis.trials):
            rows = [
                r.of_waves(k)
                for r, k in zip(analysis.rows_of(views, trial.target), kept, strict=True)
            ]
            own = []
            for (i, name), response in zip(keys, responses, strict=True):
                assert response is not None
                waves = views[i].modes.of_tests(response[..., number :: len(models)])[:, :, kept[i]]
                along = np.array([-views[i].integral(analysis.rule), views[i].time.difference])
                own.append(Response(along, waves.transpose(3, 1, 2, 0)))
                if name == "blur":
                    own[-1] = _commutator(
                        own[-1], rows[i], trial.fit, _pixels(self._given[i]).min()
                    )
            equations.append(Regression(rows, own, trial.target.priors, trial.fit))
        seen = [np.any(view.time.difference @ view.time.summary, axis=0) for view in views]
        effects = []
        for i, name in keys:
            survey = self._given[i].survey
            is_measured = any(
                survey.noise[n] > FAINT * spread for n, spread in survey.spread.items()
            )
            usual = _BINNING * (name == "blur" and is_measured)
            effects.append(Effect(i, self._values[i, name], _SCALES[name], seen[i], usual))
        return calibrate(equations, effects)


def _commutator(response: Response, rows: Rows, fit: Fit, pixel: float) -> Response:
    """Without what sharpening does to any residual, noise included, which says nothing of blur."""
    residual = rows.signal @ fit.vector(rows.signal.shape[-1])
    change = response.times(np.ones((1, 1))) - pixel**2 * rows.modes.wavenumber / 2 * residual
    return Response(np.eye(len(change))[None], change[None, ..., None])


def _waves(wavenumbers: Array) -> int:
    """How many of the longest waves to use. Those that tie stay together."""
    limit = np.sort(wavenumbers)[:_MOST_SPACE_WAVES][-1]
    return int(np.sum(wavenumbers <= limit * (1 + 1e-6)))


def _pixels(plan: Plan) -> Array:
    return np.array([np.diff(axis.samples).mean() for axis in plan.survey.axes])


def _open_parts(part: Assembled, method: WideMethod) -> dict[str, tuple[int, int]]:
    """The shape of each part that is to be fitted."""
    plan, frames = part.plan, len(part.plan.survey.frames)
    if plan.nodal or not plan.readings.axes:
        return {}
    kinds = {"gain": 2 * len(plan.readings.names), "shift": plan.readings.dim}
    parts = {name: (frames, kinds[name]) for name in plan.measurement.suspects}
    if not part.time.keeps_frames or sum(map(np.prod, parts.values())) > _MOST_PARAMETERS:
        parts = {}
    steps = [np.diff(axis) for axis in plan.readings.axes]
    has_pixels = all(np.ptp(s) < _EVEN * s.mean() and len(s) >= SHORT_AXIS for s in steps)
    # Under heavy noise, the detail that the spline fit gives up would pass for blur.
    has_pixels &= not plan.is_noisy
    return parts | ({"blur": (1, 1)} if has_pixels and method.measurement.blur is None else {})


def _models(analysis: Analysis, names: Sequence[str]) -> Models:
    return {
        trial.target.field: trial.target.coefficients(
            names, trial.fit.subset, trial.fit.coefficients
        )
        for trial in analysis.trials
    }
