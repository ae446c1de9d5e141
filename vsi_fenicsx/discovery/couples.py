"""Recognise a diffusion couple: a few profiles that grew from a known step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.data.snapshots import Snapshots
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.library.terms import free_name
from vsi_fenicsx.model.diagnostics import diagnostic
from vsi_fenicsx.model.result import Result, is_exact

_FEWEST_SAMPLES = 8
_MOST_FRAMES = 6  # more than these follow the smoothing of the step well enough for a regression


@dataclass(frozen=True)
class Couple:
    """One experiment.

    Attributes:
        levels: Each field's value left of the step, and right of it.
        times: Of the profiles, counted from the step's.
        points: Where each profile was measured.
        profiles: For each, a column for each field. NaN is missing.
    """

    data: Snapshots
    origin: float
    levels: Array
    joint: float
    times: Array
    points: Sequence[Array]
    profiles: Sequence[Array]

    @classmethod
    def of(cls, data: Snapshots, frames: Sequence[int], names: Sequence[str]) -> Self | None:
        """The couple, if the first frame is exactly a step, and the later ones are profiles."""
        if data.dim != 1 or data.domain or not 2 <= len(frames) <= _MOST_FRAMES:
            return None
        x, step = _profile(data, frames[0], names)
        x, step = (part[np.isfinite(step).all(axis=1)] for part in (x, step))
        jumps = np.flatnonzero(np.diff(step, axis=0).any(axis=1))
        # One sample may lie on the joint itself.
        if not len(jumps) or np.ptp(jumps) > 1 or np.array_equal(step[0], step[-1]):
            return None
        points, profiles = zip(*(_profile(data, i, names) for i in frames[1:]), strict=True)
        if len(np.unique(profiles[-1][np.isfinite(profiles[-1])])) < _FEWEST_SAMPLES:
            return None
        times = np.asarray(data.times, dtype=float)[list(frames)]
        joint = (x[jumps[0]] + x[jumps[-1] + 1]) / 2
        return cls(data, times[0], step[[0, -1]], joint, times[1:] - times[0], points, profiles)

    def moments(self) -> tuple[float, float]:
        """The last profile's Matano plane, and its diffusion length √(Dt) for the mean D."""
        jump, found = self.levels[1] - self.levels[0], []
        for i in np.flatnonzero(jump):
            seen = np.isfinite(self.profiles[-1][:, i])
            x, share = (
                self.points[-1][seen],
                (self.profiles[-1][seen, i] - self.levels[0, i]) / jump[i],
            )
            if len(x) > 2:
                plane = float(np.clip(x[-1] - np.trapezoid(share, x), x[1], x[-2]))
                mixed = np.trapezoid(share * (1 - share), x)  # √(2Dt/π) for a constant D
                found.append((plane, max(np.sqrt(np.pi / 2) * mixed, np.diff(x).mean())))
        plane, length = np.mean(found, axis=0)
        return float(plane), float(length)


def _profile(data: Snapshots, frame: int, names: Sequence[str]) -> tuple[Array, Array]:
    order = np.argsort(x := data.sites(frame)[:, 0], kind="stable")
    return x[order], np.column_stack([data.read(name, frame).ravel()[order] for name in names])


def couples_of(problem: Problem) -> list[Couple]:
    """Each experiment as a couple, or none unless all are. Collective."""
    if problem.time_order != 1 or problem.equations != problem.fields:
        return []
    with together(problem.comm):
        pairs = zip(problem.experiments, problem.frames, strict=True)
        found = [Couple.of(data, frames, problem.fields) for data, frames in pairs]
    return [each for each in found if each] if all(found) else []


def diffusion_terms(fields: Sequence[str]) -> dict[str, list[str]]:
    """For each field, diffusion at a rate that is a free function of that field."""
    taken = {*fields}
    return {u: [f"div({free_name('D', taken)}({u})*grad({u}))"] for u in fields}


def with_couple_warning(result: Result, problem: Problem) -> Result:
    """A regression's result, with a warning if it is a couple's and is not exact. Collective."""
    if is_exact(result) or not couples_of(problem):
        return result
    sentence = (
        "The data is a step and a few profiles, as from a diffusion couple. A regression cannot "
        "follow the step between frames, so do not use these numbers. Give --refine, with --terms "
        "or with no library."
    )
    return result.diagnosed([diagnostic("couple", None, sentence), *result.diagnostics])
