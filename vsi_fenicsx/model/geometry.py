"""The geometries in which x is a radius."""

from collections.abc import Sequence

from vsi_fenicsx.core.arguments import require_choice
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.core.errors import InputError

GEOMETRIES = ("cartesian", "cylindrical", "spherical")


def radial_power(geometry: str, low: Sequence[float] | Array) -> int:
    """The power of x in the volume element, for a domain whose lowest corner is `low`."""
    require_choice("geometry", geometry, GEOMETRIES)
    power = GEOMETRIES.index(geometry)
    if power and len(low) > 3 - power:
        axes = "x alone" if power == 2 else "x, and y along the axis"
        raise InputError(f"A {geometry} geometry has {axes}, but the data is {len(low)}-D.")
    if power and low[0] < -1e-12 * (1 + abs(low[0])):
        raise InputError(
            f"In a {geometry} geometry x is the radius, but it starts at {low[0]:g}. Measure it "
            "from the centre, and keep one side."
        )
    return power
