"""A logger's file in, the diffusivity and its plot out.

Six thermocouples lie along a copper rod, whose end is heated on and off. None is calibrated, they
are unevenly placed, and the logger has a fit of bad readings. The same from the command line:

    vsi identify output/heated_rod.csv --sensors "TC?" --positions 20mm,45mm,80mm,110mm,150mm,190mm
"""

from pathlib import Path

import numpy as np
from mpi4py import MPI

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)
rng = np.random.default_rng(1)

# Ångström's heat waves, for D = 112 mm²/s and a heater with a period of 400 s.
x, t = np.array([20, 45, 80, 110, 150, 190]), np.arange(0, 1600, 2)
rates = 2j * np.pi / 400 * np.arange(1, 30, 2)[:, None, None]
k = np.sqrt(rates / 112)
rod = 30 - 0.03 * x + np.sum(2e-3 * np.exp(rates * t[:, None] - k * x) / (k * rates), axis=0).real

readings = rng.normal(1, 0.02, 6) * rod + rng.normal(0, 0.3, 6) + rng.normal(0, 0.02, rod.shape)
readings[300:306, 2] = -127
lines = [
    "Copper rod, run 3",
    "Time,Heater (V),TC1 (°C),TC2 (°C),TC3 (°C),TC4 (°C),TC5 (°C),TC6 (°C)",
]
for second, row in zip(t, readings, strict=True):
    clock, volts = f"14:{second // 60:02}:{second % 60:02}", 12 * (second % 400 < 200)
    lines.append(",".join([clock, str(volts), *(f"{value:.2f}" for value in row)]))
if MPI.COMM_WORLD.rank == 0:
    (output / "heated_rod.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
MPI.COMM_WORLD.barrier()

# With a file of your own, start here.
data = vsi.load(output / "heated_rod.csv", sensors="TC?", positions=[f"{each}mm" for each in x])
result = vsi.identify(data)
vsi.print(result)
result.save(output / "heated_rod.json")
vsi.plot_sensors(result, path=output / "heated_rod.png")
