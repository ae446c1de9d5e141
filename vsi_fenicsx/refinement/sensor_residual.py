"""The residual of a few sensors. The outer ones drive the equations, and each has its errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import ComputationError
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.discovery.sensors import PARTS
from vsi_fenicsx.refinement.discretisation import Coefficients
from vsi_fenicsx.refinement.residual import FewControls, Scatter, shared_squares
from vsi_fenicsx.refinement.rod import Rod
from vsi_fenicsx.refinement.trajectory import Derivatives, Trajectory
from vsi_fenicsx.selection import constants

_NOISE_DOUBT = 3.0  # a residual holds the driving sensors' noise too, and both may be misjudged
_STEP_ERROR = 0.01  # the most that the defect may be, relative to the change
_MOST_STEPS = 8  # a frame
_RICHARDSON = 4 / 3


@dataclass(frozen=True, eq=False)
class SensorResidual:
    """As `Residual` describes it.

    Its controls are z-scores: of each of `PARTS` for each sensor and field, and then of each mode
    of each stretch's start.

    Attributes:
        lagged: Whether the sensors may lag.
        steps: Time steps a frame.
        defect: What shorter steps add to the field at the sensors, as last measured.
    """

    rod: Rod
    coefficients: Coefficients
    controls: Array
    lagged: bool
    steps: int = 1
    defect: Array | None = None

    @classmethod
    def begin(cls, rod: Rod, coefficients: Coefficients) -> Self:
        """Run a model from the readings, as if the sensors were exact."""
        _, sensors, fields = rod.readings.shape
        count = len(PARTS) * sensors + len(rod.firsts) * rod.modes.shape[1]
        lagged = bool(rod.sensors.tolerances.get("lag"))
        return cls(rod, coefficients, np.zeros((count * fields, 1)), lagged).moved(
            coefficients, None
        )

    @property
    def names(self) -> Sequence[str]:
        return self.rod.line.level.names

    @property
    def variant(self) -> str:
        return "lags" * self.lagged

    @cached_property
    def sizes(self) -> Array:
        """What a z-score of 1 is, shaped (parts, 1, fields)."""
        return (self.rod.tolerances.sizes * [[1], [1], [self.lagged]])[:, None]

    def split(self, controls: Array) -> tuple[Array, Array]:
        """Shaped (parts, sensors, fields, columns), and (stretches, modes, fields, columns)."""
        _, sensors, fields = self.rod.readings.shape
        errors, starts = np.split(controls, [len(PARTS) * sensors * fields])
        return (
            errors.reshape(len(PARTS), sensors, fields, -1),
            starts.reshape(len(self.rod.firsts), -1, fields, controls.shape[1]),
        )

    @cached_property
    def calibration(self) -> Array:
        """Each sensor's offset, its gain less 1, and its lag, shaped (parts, sensors, fields)."""
        return self.sizes * self.split(self.controls)[0][..., 0]

    @cached_property
    def edge(self) -> Array:
        """The field at the driving sensors, with their errors undone."""
        rod, (offset, gain, lag) = self.rod, self.calibration[:, self.rod.ends]
        readings = rod.readings[:, rod.ends]
        return rod.level + (readings + lag * rod.rates(readings) - offset - rod.level) / (1 + gain)

    def _runs(self, steps: int) -> list[Trajectory]:
        rod, runs = self.rod, []
        amplitudes = self.split(self.controls)[1][..., 0] * rod.spreads
        parts = zip(rod.schedules(steps), rod.firsts, amplitudes, rod.split(self.edge), strict=True)
        for schedule, first, amplitude, edge in parts:
            start = (
                first + rod.modes @ amplitude + rod.ramps @ (edge[0] - first[rod.line.level.edge])
            )
            runs.append(rod.line.run(self.coefficients, schedule, start, edge))
        return runs

    @cached_property
    def runs(self) -> list[Trajectory]:
        """One for each stretch."""
        return self._runs(self.steps)

    def _at_sensors(self, runs: Sequence[Trajectory]) -> Array:
        return self.rod.design @ np.concatenate([run.frames for run in runs])

    @cached_property
    def field(self) -> Array:
        """At the sensors."""
        return self._at_sensors(self.runs) + (0.0 if self.defect is None else self.defect)

    def _read(self, changes: Array) -> Array:
        """What changes of the field do to the readings. They have one more axis, for directions."""
        _, gain, lag = self.calibration[..., None]
        delayed = changes - lag * self.rod.rates(changes) if self.lagged else changes
        return (1 + gain) * delayed

    @cached_property
    def predicted(self) -> Array:
        """What the sensors would read."""
        level = self.rod.level
        return level + self._read((self.field - level)[..., None])[..., 0] + self.calibration[0]

    @cached_property
    def errors(self) -> Array:
        """That less the readings. NaN is not fitted."""
        return self.predicted - self.rod.fitted

    @cached_property
    def squares(self) -> Array:
        return np.nansum(self.errors**2, axis=(0, 1))

    @cached_property
    def _evidence(self) -> tuple[Array, Array]:
        """For each part and field, the degrees of freedom of its variance, and their squares."""
        freedom, scores = self.rod.tolerances.freedom, self.split(self.controls)[0][..., 0]
        # What is linear along the rod, the driving sensors take up.
        seen = scores.shape[1] - len(self.rod.ends)
        return freedom + seen, freedom + np.sum(scores**2, axis=1)

    @property
    def penalty(self) -> float:
        (count, squares), starts = self._evidence, self.split(self.controls)[1]
        sensors = np.sum(count * np.log(squares / self.rod.tolerances.freedom))
        is_guess = self.lagged and not self.rod.sensors.tolerances["lag"]
        return float(sensors + np.sum(starts**2) + constants.FAULT * is_guess)

    @property
    def _doubts(self) -> Array:
        """About the error that the defect leaves."""
        return 0 * self.field if self.defect is None else self.defect / 4

    def _stiffness(self) -> Array:
        """For each control, one over the standard deviation of a normal prior that is as steep."""
        roots, (count, squares) = np.ones_like(self.controls), self._evidence
        self.split(roots)[0][..., 0] = np.sqrt(count / squares)[:, None]
        return roots[:, 0]

    @cached_property
    def scatter(self) -> Scatter:
        rod, seen = self.rod, np.isfinite(self.errors)
        counts, is_pooled = np.maximum(seen.sum(axis=(0, 1)), 1), rod.record.pooling > 1
        # Averages under neighbouring hat functions share noise, but the next do not.
        shared = shared_squares(self.errors, 1 + is_pooled)
        excess = np.maximum(shared, self.squares - _NOISE_DOUBT * counts * rod.noise**2)
        change = np.sum((self.field - self.field.mean(axis=0)) ** 2, axis=(0, 1), where=seen)
        sensors = rod.readings.shape[1]
        return Scatter(
            counts,
            self.squares / counts + (1e-7 * rod.spreads) ** 2,
            excess,
            change,
            np.sum(self._doubts**2, axis=(0, 1), where=seen),
            constants.SENSOR_FREEDOM * (sensors - 1) * len(counts),
            (1.5 if is_pooled else 1.0) * sensors / 2,
            shots=len(rod.firsts),
            precision=constants.SENSOR_PRECISION,
        )

    def linearised(self, weights: Array, is_close: bool) -> FewControls:
        return FewControls(partial(self._rows, weights), self.controls, self._stiffness())

    def _rows(self, weights: Array, keys: Sequence[Key]) -> Array:
        rod, n, count = self.rod, len(keys), len(self.controls)
        errors, starts = self.split(np.eye(count, n + count, n))
        offset, gain, lag = parts = self.sizes[..., None] * errors
        columns = self._read(self._field_changes(keys, parts[:, rod.ends], starts))
        # Each sensor's errors also act on its own readings.
        factor = 1 + self.calibration[1]
        swing = (self.predicted - self.calibration[0] - rod.level) / factor
        columns += offset + swing[..., None] * gain
        columns -= (factor * rod.rates(self.field))[..., None] * lag
        rest = np.stack([self.errors, self._doubts, 0 * swing], axis=-1)
        columns = np.concatenate([columns[..., n:], columns[..., :n], rest], axis=-1)
        return (columns * np.sqrt(weights)[:, None])[np.isfinite(self.errors)]

    def _field_changes(self, keys: Sequence[Key], of_drivers: Array, starts: Array) -> Array:
        """At the sensors, in each direction."""
        rod, (offset, gain, lag) = self.rod, of_drivers
        edge = rod.rates(rod.readings[:, rod.ends])[..., None] * lag - offset
        edge -= (self.edge - rod.level)[..., None] * gain
        edge /= 1 + self.calibration[1, rod.ends, :, None]
        found = []
        for run, amplitudes, own in zip(self.runs, starts, rod.split(edge), strict=True):
            start = np.tensordot(rod.modes, amplitudes * rod.spreads[:, None], 1)
            start += np.tensordot(rod.ramps, own[0], 1)
            # Most directions leave the field as it is.
            acts = start.any(axis=(0, 1)) | own.any(axis=(0, 1, 2))
            acts[: len(keys)] = True
            tangent = Derivatives(run, rod.line.columns).tangent
            frames = tangent(start[..., acts], own[..., acts], keys)
            found.append(np.zeros((len(frames), len(rod.design), *start.shape[1:])))
            found[-1][..., acts] = np.einsum("sn,tnfk->tsfk", rod.design, frames, optimize=True)
        return np.concatenate(found)

    def moved(self, coefficients: Coefficients, controls: Array | None) -> Self:
        controls = self.controls if controls is None else controls
        moved = replace(self, coefficients=coefficients, controls=controls)
        moved.check_well_posed()
        if not np.isfinite(moved.predicted).all():
            raise ComputationError("A sensor's gain has fallen to zero.")
        return moved

    def improved(self, *, thoroughly: bool) -> Self | None:
        """With the defect measured, and with shorter steps if it is large."""
        if self.defect is not None:
            return None
        defect = _RICHARDSON * (self._at_sensors(self._runs(2 * self.steps)) - self.field)
        squares = np.sum(defect**2, axis=(0, 1), where=np.isfinite(self.errors))
        if np.any(squares > _STEP_ERROR**2 * self.scatter.change) and self.steps < _MOST_STEPS:
            return replace(self, steps=2 * self.steps).improved(thoroughly=thoroughly)
        return replace(self, defect=defect)

    def alternative(self) -> Self | None:
        if self.rod.sensors.tolerances.get("lag", True):
            return None
        controls = self.controls.copy()
        self.split(controls)[0][PARTS.index("lag")] = 0
        return replace(self, controls=controls, lagged=not self.lagged)

    def check_well_posed(self) -> None:
        for name in self.names:
            terms = {term: c for (u, term), c in self.coefficients.items() if u == name}
            if term := self.rod.sensors.symbols.amplifying(name, terms):
                raise ComputationError(f"{term} makes the equation of {name} ill-posed.")

    def record(self) -> Mapping[str, Any]:
        return {
            "nodes": len(self.rod.line.x),
            "degree": self.rod.line.level.domain.degree,
            "start_times": [float(stretch.times[0]) for stretch in self.rod.record.stretches],
            "steps": self.steps * len(self.rod.times),
        }
