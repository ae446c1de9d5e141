"""A very noisy line of samples, smoothed in space and time before it is assembled."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.projected import ProjectedFields
from vsi_fenicsx.assembly.series import Values
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.parallel import together
from vsi_fenicsx.core.random_streams import generator
from vsi_fenicsx.measurement.denoising import Denoiser
from vsi_fenicsx.measurement.model import MeasurementModel


class DenoisedFields:
    """Such a series is small, so every rank holds all of its `frames`. Collective."""

    def __init__(
        self, source: ProjectedFields, denoisers: Mapping[str, Denoiser], frames: Sequence[int]
    ) -> None:
        self._source, self._denoisers, self._frames = source, denoisers, frames
        with together(source.domain.comm):
            self._values = {
                name: denoiser(np.array([source.data.read(name, frame) for frame in frames]))
                for name, denoiser in denoisers.items()
            }

    def draws(
        self, frames: Sequence[int], seed: int, model: MeasurementModel, *, grain: bool = False
    ) -> Iterator[tuple[Values, Values]]:
        """As `ProjectedFields.draws`. The noise passes through the same smoother."""
        noise = {}
        for name, values in self._values.items():
            rng = generator(seed, model.streams[name], 0)
            noise[name] = self._denoisers[name](model.noise[name].draw(values, rng, grain=grain))
        return zip(self._fits(self._values), self._fits(noise), strict=True)

    def calm(self) -> Iterator[Values]:
        """The frames with as little noise as can be."""
        return self._fits({name: denoiser.calm for name, denoiser in self._denoisers.items()})

    def load(self, form: FusedForm, values: Mapping[str, Array]) -> None:
        """As `ProjectedFields.load`."""
        self._source.load(form, values)

    def _fits(self, series: Values) -> Iterator[Values]:
        for i, frame in enumerate(self._frames):
            yield {name: self._source.fitted(values[i], frame) for name, values in series.items()}
