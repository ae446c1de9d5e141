"""Identify an equation in three dimensions. Nothing changes but the shape of the data."""

from pathlib import Path

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)

# The Allen-Cahn equation, with wells at 0 and 1, pulls a random mixture apart into two phases.
model = {"u": {"lap(u)": 0.5, "u": -2.0, "u^2": 6.0, "u^3": -4.0}}

# Factorising is slow in 3-D, so this uses the iterative solver.
clean = vsi.simulate(
    model, cells=(20, 20, 20), size=14, start=2, dt=0.4, steps=10, solver="iterative"
)
data = vsi.add_noise(clean, relative=0.01, seed=6)

result = vsi.identify(data)
vsi.print(result)
result.save(output / "pattern_3d.json")
vsi.plot_fields(data, path=output / "pattern_3d_fields.png")
