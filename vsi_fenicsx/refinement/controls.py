"""What is fitted besides the coefficients: a trajectory's start, and its values at the edge.

Both are corrections to the smoothed data. They lie in one vector, with a prior so weak that it
only settles what no sample sees. A stronger one would bias the coefficients.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.refinement.algebra import Factors
from vsi_fenicsx.refinement.discretisation import StageEquation
from vsi_fenicsx.refinement.experiment import Experiment


class Regularisation:
    """The prior on an experiment's starts, and a preconditioner for fitting them. Collective.

    Both count in squared samples, and still lack the weight of each field.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        level = experiment.level
        seen = experiment.setting.observations
        volume = experiment.comm.allreduce(level.mass.sum())
        self.density = experiment.observer.counts.max() / volume
        spacings = [np.ptp(axis) / (len(axis) - 1) for axis in seen.axes]
        # A wave as short as the samples can show costs as much as if one frame had seen it.
        parts = zip(spacings, level.stiffness, strict=True)
        self._roughness = self.density * sum((h / np.pi) ** 2 * matrix for h, matrix in parts)
        self.roughness = level.exchange.compact(self._roughness)
        lowest = [np.pi / np.ptp(axis) for axis in seen.axes]
        self.wavenumber = float(np.maximum(experiment.wavenumbers, lowest).max())
        self.node_spacing = (volume / level.exchange.total) ** (1 / level.domain.dim)

    @cached_property
    def factors(self) -> Factors:
        """Those of the misfit's second derivative, if only one frame saw the start."""
        experiment = self._experiment
        # A frame's own matrix would be singular in a gap that later frames fill.
        samples = experiment.observer.first_normal(int(experiment.observer.counts[:, 0].argmax()))
        matrix = samples + 0.05 * self.density * experiment.level.mass + self._roughness
        return Factors(sparse.csr_array(matrix), experiment.level.exchange)


class Controls:
    """The layout of the vector for one model and one run of frames. Calls are collective.

    Vectors have this rank's entries along their first axis, and a column for each direction.

    Attributes:
        owners: The field that each entry belongs to.
    """

    def __init__(self, metric: Regularisation, model: StageEquation, frames: int) -> None:
        self._metric, self._exchange, level = metric, model.level.exchange, model.level
        fields = len(level.names)
        self._shapes = (level.exchange.owned, fields), (frames, len(level.edge), model.width)
        self._first, self._fitted = level.exchange.owned * fields, model.owners >= 0
        by_node = np.tile(np.arange(fields), level.exchange.owned)
        self.owners = np.r_[by_node, np.tile(model.owners, frames * len(level.edge))]
        # The smoothed data errs by less than one sample does, and its slope k times as much.
        units = np.where(np.arange(model.width) < fields, 1.0, metric.wavenumber**-2)
        self._edge_prior = np.tile(units, frames * len(level.edge))[:, None]
        layer = metric.node_spacing ** (level.domain.dim - 1) / metric.wavenumber
        self._edge_reach = 1 + metric.density * layer / 2

    def zeros(self, directions: int) -> Array:
        """No correction."""
        return np.zeros((len(self.owners), directions))

    def split(self, vectors: Array) -> tuple[Array, Array]:
        """The start and the edge."""
        parts = zip(np.split(vectors, [self._first]), self._shapes, strict=True)
        start, edge = (part.reshape(*shape, vectors.shape[1]) for part, shape in parts)
        return start, edge

    def join(self, start: Array, edge: Array) -> Array:
        """The inverse of `split`. What belongs to an input is left at zero."""
        parts = start, edge * self._fitted[:, None]
        return np.concatenate([part.reshape(-1, start.shape[-1]) for part in parts])

    def prior(self, vectors: Array) -> Array:
        """The product with the matrix of the prior's penalty."""
        start = self._exchange.apply(self._metric.roughness, self.split(vectors)[0])
        return np.r_[start.reshape(-1, vectors.shape[1]), self._edge_prior * vectors[self._first :]]

    def precondition(self, gradients: Array) -> Array:
        """Roughly the inverse of the misfit's second derivative, times `gradients`."""
        start = self._metric.factors.solve(self.split(gradients)[0])
        edge = gradients[self._first :] / (self._edge_prior * self._edge_reach)
        # A change may show in one frame or in all. The geometric mean errs least.
        frames = self._shapes[1][0]
        return np.r_[start.reshape(-1, gradients.shape[1]), edge] / np.sqrt(frames)
