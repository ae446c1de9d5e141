"""What all models of one experiment share, and the terms along one history of its hidden fields."""

from collections.abc import Hashable
from functools import cache, cached_property, partial

import numpy as np

from vsi_fenicsx.assembly.time_rules import interval_rule
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.hidden.driving import Driver
from vsi_fenicsx.hidden.error_filter import ErrorFilter
from vsi_fenicsx.refinement.discretisation import Coefficients


class Course:
    """What all models of one experiment share."""

    def __init__(self, driver: Driver) -> None:
        self.driver, self.stage, self.roles = driver, driver.stage, driver.roles
        self._rules = cache(lambda rule: interval_rule(self.stage.times, rule).toarray())
        self.steps = np.diff(self.stage.times)

    @cached_property
    def noisier(self) -> "Course":
        """The same with a draw of noise added to the data."""
        return Course(Driver(self.stage, self.roles, self.stage.noise))

    def blunter(self) -> "Course":
        """The same without the data's finest waves."""
        finest = {name: -self.stage.finest(own) for name, own in self.stage.frames.items()}
        return Course(Driver(self.stage, self.roles, finest))

    def imbalance(self, masses: Array, rates: Array, rule: str = "quintic") -> Array:
        """Over each interval, the integral of the rate less the change."""
        return self._rules(rule) @ rates - np.diff(masses, axis=-2)

    def filter(self, matrices: Array) -> ErrorFilter:
        """That of a linear part, which is given for each clear wave."""
        firsts, shells = np.unique(self.stage.waves.shells[: len(matrices)], True, True)[1:]
        count = len(self.roles.watched)
        return ErrorFilter(matrices[firsts], shells, count, self.stage.rate, self.steps)

    @cached_property
    def rough_filter(self) -> ErrorFilter:
        """That of plain diffusion at the data's rate, which suits any model roughly."""
        stage = self.stage
        damping = stage.rate * stage.waves.squares[: stage.clear] / stage.wavenumber
        return self.filter(-damping[:, None, None] * np.eye(len(self.roles.watched)))

    @cached_property
    def change(self) -> Array:
        """For each watched field, the squares of the errors of a model in which nothing moves."""
        stage, roles = self.stage, self.roles
        shown = np.array([stage.frames[roles.measurement(name)] for name in roles.watched])
        moves = np.diff(stage.tested(stage.loads(shown))[..., : stage.clear], axis=1)
        nothing = np.zeros((stage.clear, len(shown), len(shown)))
        errors = self.filter(nothing)(moves[None])[0]
        return np.sum((errors / stage.sample) ** 2, axis=(1, 2))


class Outcome:
    """The fields' masses and terms, for one history of the free fields, and its `cause`."""

    def __init__(self, driver: Driver, model: Coefficients, free: Array, cause: Hashable) -> None:
        self.free, self.cause, stage = free, cause, driver.stage
        self.fields = driver.history(model, free)
        watched = driver.roles.watched
        self.mass = cache(partial(driver.mass, fields=self.fields, free=free))
        gains = [driver.gain(model, self.fields, name) for name in watched]
        self.gains = np.reshape(gains, (-1, 1, 1)) / stage.sample
        self.column = cache(partial(driver.tested, model=model, fields=self.fields, free=free))

    def rates(self, model: Coefficients, name: str) -> Array:
        """The right-hand side of one equation, in a model that has the same free fields."""
        terms = [c * self.column(term) for (u, term), c in model.items() if u == name and c]
        return sum(terms, 0 * self.mass(name))
