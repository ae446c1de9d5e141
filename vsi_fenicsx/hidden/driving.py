"""Run the hidden fields' equations with the measured fields taken from the data.

Arrays have a leading axis for several models at once, and the waves on their last.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from vsi_fenicsx.core.arrays import Array, Indices, evenly
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.unknowns import reweighted
from vsi_fenicsx.hidden.observing import Values, slope, solved
from vsi_fenicsx.hidden.roles import Roles
from vsi_fenicsx.hidden.stage import Stage
from vsi_fenicsx.library.formulas import names_in
from vsi_fenicsx.library.splines import Spline
from vsi_fenicsx.refinement.discretisation import Coefficients, Columns
from vsi_fenicsx.refinement.schedule import Schedule, make_schedule, shares

type Nodal = dict[str, Array]  # by field, with the nodes on the last axis

_PROBED_FRAMES = 3
_NUDGE = 1e-6
_RESTING_STEPS = 4
_STABLE_REACH, _MOST_STABLE_PACE = 0.2, 8  # a decay's mean over one stage, and the most stages


@dataclass(frozen=True)
class Symbols:
    """How each term answers a wave in each field, on average over the waves of its length.

    Attributes:
        terms: By term and field. A hidden field's wave moves the fields that are tied to it.
        ties: By how much, for each watched field and each free one.
        units: The root mean square of each term, and `sizes` that of each field.
    """

    terms: Mapping[tuple[str, str], Array]
    ties: Mapping[tuple[str, str], float]
    units: Mapping[str, float]
    sizes: Mapping[str, float]

    def of(self, model: Coefficients, equation: str, field: str) -> Array:
        """That of a whole equation."""
        own = [c * self.terms[term, field] for (u, term), c in model.items() if u == equation]
        return sum(own, 0 * next(iter(self.terms.values())))


@dataclass(frozen=True)
class Diagonal:
    """A term that is a free field, which is given by its number, with each wave scaled."""

    field: int
    factors: Array


class Driver:
    """A stage's terms, under the measured frames, perhaps with something `added`. Rank-local."""

    def __init__(
        self, stage: Stage, roles: Roles, added: Mapping[str, Array] | None = None
    ) -> None:
        self.stage, self.roles, problem = stage, roles, stage.problem
        frames = stage.frames
        self._measured = (
            {name: own + added[name] for name, own in frames.items()} if added else frames
        )
        seams = [side for side, kind in stage.boundaries.items() if kind == "periodic"]
        terms = problem.terms_on(stage.data, seams)
        self._live = {
            term.name: Columns(stage.level, [term])
            for term in terms
            if problem.facts[term.name].unknowns
            or set(problem.facts[term.name].fields) - set(frames)
        }
        self._still = [term for term in terms if term.name not in self._live]
        self._still_columns = Columns(stage.level, self._still)
        self.schedule = cache(self._schedule)
        self._measured_mass = cache(lambda name: self._mass(self._measured[name]))

    def _schedule(self, pace: int) -> Schedule:
        return make_schedule(self.stage.times, pace * int(shares(self.stage.times).sum()), 1)

    @cached_property
    def _from_data(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """The terms that hold only measured fields, in each frame: plain, and under the window."""
        stage, plain, tested = self.stage, [], []
        blank = dict.fromkeys(stage.problem.fields, np.zeros((1, len(stage.window))))
        for i, time in enumerate(stage.times if self._still else ()):
            fields = blank | {n: f[[i]] for n, f in self._measured.items() if n in blank}
            loads = self._still_columns.of_fields(fields, {}, [time])[0].T
            plain.append(stage.waves.of_loads(loads))
            tested.append(stage.tested(loads)[:, : stage.clear])
        names = [term.name for term in self._still]
        first, second = (
            {name: np.array([frame[j] for frame in each]) for j, name in enumerate(names)}
            for each in (plain, tested)
        )
        return first, second

    @cached_property
    def diagonal(self) -> Mapping[str, "Diagonal"]:
        """The terms that only scale each wave of one free field. They need no assembly."""
        stage, found = self.stage, {}
        probes = np.random.default_rng(0).uniform(1, 2, (2, len(stage.waves.squares)))
        fields = dict.fromkeys(stage.problem.fields, stage.waves.nodal(probes))
        for term in self._live:
            facts = stage.problem.facts[term]
            if (
                not facts.unknowns
                and len(facts.fields) == 1
                and {*facts.fields} <= {*self.roles.free}
            ):
                loads = self.loads(term, {}, fields, stage.times[[0, -1]].tolist())
                one, other = stage.waves.of_loads(loads) / probes
                if np.abs(one - other).max() <= 1e-9 * np.abs(one).max():
                    found[term] = Diagonal(self.roles.free.index(*facts.fields), one)
        return found

    def splines(self, model: Coefficients) -> dict[str, Spline]:
        """The unknowns' values in a model."""
        return reweighted(
            {n: each.spline for n, each in self.stage.problem.unknowns.items()}, model
        )

    def _parameters(self, model: Coefficients) -> dict[str, float]:
        splines = self.splines(model) if self.roles.observing.parameters else {}
        return {name: splines[name].weights.item() for name in self.roles.observing.parameters}

    def fields(self, model: Coefficients, free: Array, measured: Nodal) -> Nodal:
        """All fields, from the free ones' amplitudes, shaped (instants, fields, waves)."""
        roles, values = self.roles, self._parameters(model)
        fields = {name: own for name, own in measured.items() if name in roles.observing.fields}
        if roles.free:
            fields |= dict(
                zip(roles.free, self.stage.waves.nodal(free).swapaxes(0, 1), strict=True)
            )
        for name, shown in roles.tied.items():
            formula = roles.observing.formulas[shown]
            known: Values = {**fields, **values}
            others = {other: known[other] for other in names_in(formula) if other != name}
            fields[name] = solved(formula, name, measured[shown], others)
        return fields

    def history(self, model: Coefficients, free: Array) -> Nodal:
        """All fields in all frames."""
        return self.fields(model, free, dict(self._measured))

    def gain(self, model: Coefficients, fields: Nodal, name: str) -> float:
        """How much the data changes with a watched field."""
        if name not in self.roles.tied:
            return 1.0
        formula = self.roles.observing.formulas[self.roles.tied[name]]
        values = {n: own[:: len(own) // _PROBED_FRAMES] for n, own in fields.items()}
        size = float(np.abs(values[name]).max()) or 1.0
        slopes = slope(formula, name, {**values, **self._parameters(model)}, size)
        return float(np.sqrt(np.mean(slopes**2)))

    def loads(self, term: str, model: Coefficients, fields: Nodal, times: Sequence[float]) -> Array:
        """∫ w · term, shaped (instants, nodes)."""
        if term in self._live:
            splines = self.splines(model) if self.stage.problem.facts[term].unknowns else {}
            return self._live[term].of_fields(fields, splines, times)[..., 0]
        place = [each.name for each in self._still].index(term)
        return self._still_columns.of_fields(fields, {}, times, [place])[..., 0]

    def tested(self, term: str, model: Coefficients, fields: Nodal, free: Array) -> Array:
        """A term in all frames, against the clear waves under the window."""
        if term not in self._live:
            return self._from_data[1][term]
        if own := self.diagonal.get(term):
            return self.stage.windowed(own.factors * free[:, own.field])
        loads = self.loads(term, model, fields, self.stage.times.tolist())
        return self.stage.tested(loads)[:, : self.stage.clear]

    def mass(self, name: str, fields: Nodal, free: Array) -> Array:
        """A field, likewise."""
        if name in self.roles.free:
            return self.stage.windowed(free[:, self.roles.free.index(name)])
        if name in self.roles.tied:
            return self._mass(fields[name])
        return self._measured_mass(name)

    def _mass(self, values: Array) -> Array:
        return self.stage.tested(self.stage.loads(values))[:, : self.stage.clear]

    def stable_pace(self, model: Coefficients, symbols: Symbols) -> int:
        """Stages in an interval, for a decay that varies in space, as only its mean is implicit."""
        varying = {key: c for key, c in model.items() if key[1] not in self.diagonal}
        rates = [abs(symbols.of(varying, name, name)[0]) for name in self.roles.free]
        reach = max(rates, default=0.0) * np.median(np.diff(self.stage.times))
        return int(np.clip(np.ceil(np.nan_to_num(reach) / _STABLE_REACH), 1, _MOST_STABLE_PACE))

    def run(
        self, models: Sequence[Coefficients], start: Array | None, symbols: Symbols, pace: int
    ) -> Array:
        """The free fields' amplitudes, shaped (models, frames, fields, waves).

        Args:
            start: What is added to the fields that the first frame would keep up by itself.
                With None they start at rest.

        Raises:
            ComputationError: If a field blows up.
        """
        stage, free = self.stage, self.roles.free
        schedule = self.schedule(pace * self.stable_pace(models[0], symbols))
        frames = np.zeros((len(stage.times), len(models), len(free), len(stage.waves.squares)))
        if not free:
            return frames.swapaxes(0, 1)
        # The linear part's mean makes each wave implicit on its own.
        damping = np.maximum(-np.array([[symbols.of(m, u, u) for u in free] for m in models]), 0)
        rates, tape = _Rates(self, models), schedule.tape
        values = np.zeros((tape.mixtures.shape[2], *frames.shape[1:]))
        first = partial(rates, time=stage.times[0], frames=np.zeros(1, int), weights=np.ones(1))
        if start is None:
            for _ in range(_RESTING_STEPS):
                values[0] += first(values[0]) / (damping + _NUDGE * stage.rate)
        else:
            values[0] = start + first(values[0]) / (stage.rate + damping)
        for frame, weight in schedule.outputs[0].items():
            frames[frame] += weight * values[0]
        sampling = schedule.sampling
        for i, step in enumerate(schedule.stages):
            guess, history = np.tensordot(tape.mixtures[i], values, 1)
            near = slice(sampling.indptr[i], sampling.indptr[i + 1])
            rate = rates(guess, step.time, sampling.indices[near], sampling.data[near])
            new = guess + (history - guess + step.weight * rate) / (1 + step.weight * damping)
            values[tape.slots[i + 1]] = new
            for frame, weight in schedule.outputs[i + 1].items():
                frames[frame] += weight * new
        if not np.isfinite(frames).all():
            raise ComputationError(f"{' or '.join(free)} blows up.")
        return frames.swapaxes(0, 1)

    def symbols(self, model: Coefficients, free: Array) -> Symbols:
        """About a history of the free fields, by a probe that holds all waves at once."""
        stage, roles, chosen = self.stage, self.roles, evenly(len(free), _PROBED_FRAMES + 2)[1:-1]
        times, waves = stage.times[chosen].tolist(), stage.waves
        measured = {name: own[chosen] for name, own in self._measured.items()}
        base = self.fields(model, free[chosen], measured)
        usual = max(float(own.std()) for own in measured.values())
        sizes = {name: float(np.sqrt(np.mean(own**2))) or usual for name, own in base.items()}
        signs = np.sign(np.random.default_rng(0).normal(size=(len(chosen), len(waves.squares))))
        step = _NUDGE / waves.nodal(signs).std()
        moved = {
            name: base | {name: base[name] + step * sizes[name] * waves.nodal(signs)}
            for name in roles.watched
        }
        for i, name in enumerate(roles.free):
            nudged = free[chosen].copy()
            nudged[:, i] += step * sizes[name] * signs
            moved[name] = self.fields(model, nudged, measured)

        def response(change: Array, name: str) -> Array:
            return waves.shell_means(np.mean(waves.of_loads(change) * signs, axis=0)) / (
                step * sizes[name]
            )

        terms, units = {}, {}
        for term in stage.problem.names:
            before = self.loads(term, model, base, times)
            units[term] = float(
                np.sqrt(
                    np.mean(np.sum(waves.of_loads(before) ** 2, axis=1)) / stage.level.mass.sum()
                )
            )
            for name, fields in moved.items():
                is_moved = any(
                    fields[u] is not base[u] and not np.array_equal(fields[u], base[u])
                    for u in stage.problem.facts[term].fields
                )
                after = self.loads(term, model, fields, times) if is_moved else before
                terms[term, name] = np.nan_to_num(response(after - before, name))
        ties = {
            (u, v): float(response(stage.loads(moved[v][u] - base[u]), v).mean())
            for u in roles.watched
            for v in roles.free
        }
        return Symbols(terms, ties, units, sizes)


class _Rates:
    """The right-hand sides of the free fields' equations, for several models."""

    def __init__(self, driver: Driver, models: Sequence[Coefficients]) -> None:
        self._driver, self._models, free = driver, models, driver.roles.free
        terms = dict.fromkeys(term for model in models for u, term in model if u in free)
        self._factors = {
            term: np.array([[model.get((u, term), 0.0) for u in free] for model in models])[
                ..., None
            ]
            for term in terms
        }
        weights = [[*(v for key, v in sorted(model.items()) if not key[0])] for model in models]
        # Models with the same unknowns are evaluated together.
        self._batches = [
            np.flatnonzero([own == each for own in weights])
            for i, each in enumerate(weights)
            if each not in weights[:i]
        ]

    def __call__(self, amplitudes: Array, time: float, frames: Indices, weights: Array) -> Array:
        """At a time whose measured fields are these frames' weighted sum."""
        driver, rate = self._driver, np.zeros_like(amplitudes)
        known = driver._from_data[0]
        for term in (term for term in self._factors if term in known):
            rate += self._factors[term] * (weights @ known[term][frames])
        for term, own in driver.diagonal.items():
            if term in self._factors:
                rate += self._factors[term] * (own.factors * amplitudes[:, [own.field]])
        live = [term for term in self._factors if term not in (*known, *driver.diagonal)]
        now = {name: weights @ each[frames] for name, each in driver._measured.items() if live}
        for batch in self._batches if live else ():
            model, count = self._models[batch[0]], len(batch)
            measured = {name: np.broadcast_to(own, (count, len(own))) for name, own in now.items()}
            fields = driver.fields(model, amplitudes[batch], measured)
            loads = np.zeros((count, amplitudes.shape[1], len(driver.stage.window)))
            for term in live:
                needed = np.flatnonzero(self._factors[term][batch].any(axis=(1, 2)))
                some = {name: values[needed] for name, values in fields.items()}
                if len(needed):
                    column = driver.loads(term, model, some, [time] * len(needed))
                    loads[needed] += self._factors[term][batch[needed]] * column[:, None]
            rate[batch] += driver.stage.waves.of_loads(loads)
        return rate
