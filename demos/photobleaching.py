"""Recovery after photobleaching: does the protein only diffuse, or does it bind too?

The microscope sees the sum of the free protein and the bound one. Both come back, with their rates.
"""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)

# Two stripes are bleached in a ring of 40 µm. Each wave then obeys two linear equations.
diffusivity, on, off = 2.0, 0.5, 0.2
x, t = np.arange(128) * 40 / 128, np.linspace(0, 16, 81)
start = 1 - 0.8 * np.exp(-((x - 14) ** 2) / 4) - 0.6 * np.exp(-((x - 27) ** 2) / 9)
wavenumbers = 2 * np.pi * np.fft.rfftfreq(len(x), x[1])
rates = np.array([[[-diffusivity * k**2 - on, off], [on, -off]] for k in wavenumbers])
shares = np.array([off, on]) / (on + off)
glow = np.fft.irfft([(expm(time * rates) @ shares).sum(axis=1) * np.fft.rfft(start) for time in t])
glow += np.random.default_rng(0).normal(0, 0.001, glow.shape)
film = vsi.from_arrays(t=t, x=x, fields={"glow": glow}, units={"t": "s", "x": "µm"})

comparison = vsi.compare(film, {name: name for name in ("diffusion", "immobile", "binding")})
vsi.print(comparison)

# "binding" is short for --observe "glow=free+bound", with five terms and two equalities.
best = comparison.models[0].result
residence = best.derived("1/k", k="free:bound")
vsi.print(
    "\nThe protein stays bound for {:.2f} {}, from {:.2f} to {:.2f}.".format(
        residence.value, residence.unit, *residence.interval
    )
)

both = vsi.reconstruct(best, film)
vsi.plot_fields(both, path=output / "photobleaching.png")
best.save(output / "photobleaching.json")
