"""What a result says of each sensor."""

import dataclasses
from dataclasses import dataclass

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.model.functions import Parameter


@dataclass(frozen=True)
class Sensor:
    """One sensor's record, with the fitted curve and the errors that it was found to have.

    It reads level + gain · (u(t − lag) − level) + offset. A part that was not fitted is None.

    Attributes:
        experiment: Counted from 0.
        drives: Whether the equation takes its end value from it, so that it is fitted exactly.
        level: The mean of the field, or 0 where offsets are not fitted.
        times: Those of `readings` and `fitted`. A long record is averaged.
        unit: That of the readings, and `time_unit` that of the times.
    """

    name: str
    field: str
    position: float
    experiment: int = 0
    drives: bool = False
    level: float = 0.0
    offset: Parameter | None = None
    gain: Parameter | None = None
    lag: Parameter | None = None
    unit: str = ""
    time_unit: str = ""
    times: tuple[float, ...] = dataclasses.field(default=(), repr=False)
    readings: tuple[float, ...] = dataclasses.field(default=(), repr=False)
    fitted: tuple[float, ...] = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        if not len(self.times) == len(self.readings) == len(self.fitted):
            raise InputError("A sensor needs a reading and a fitted value at each of its times.")
