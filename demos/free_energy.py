"""Recover a free energy from noisy images of phase separation.

The mixture follows the Cahn-Hilliard equation with a Flory-Huggins free energy and a mobility that
vanishes in the pure phases. `identify` is told only the form of the equation.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy import fft

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)
rng = np.random.default_rng(1)


def potential(u):
    return np.log(u / (1 - u)) / 4 - 1.4 * u


# u_t = ∇·(4u(1 − u) ∇(μ(u) − ∇²u)) on a periodic square, by second-order semi-implicit steps.
x, t, dt = np.arange(96) * 0.75, np.linspace(20, 200, 37), 0.1
k = np.array(
    np.meshgrid(*[2 * np.pi * f(96, x[1]) for f in (fft.fftfreq, fft.rfftfreq)], indexing="ij")
)
k2 = np.sum(k**2, axis=0)


def explicit(waves):
    u = fft.irfft2(waves)
    force = fft.irfft2(1j * k * (fft.rfft2(potential(u)) + k2 * waves))
    return np.sum(1j * k * fft.rfft2(4 * u * (1 - u) * force), axis=0) + k2**2 * waves


now = before = fft.rfft2(0.5 + 0.15 * rng.standard_normal((96, 96))) * np.exp(-k2)
rest, frames = explicit(now), []
for step in range(1, round(t[-1] / dt) + 1):
    earlier, rest = rest, explicit(now)
    before, now = now, (4 * now - before + 2 * dt * (2 * rest - earlier)) / (3 + 2 * dt * k2**2)
    if np.isclose(step * dt, t).any():
        frames.append(fft.irfft2(now))

images = np.array(frames) + rng.normal(0, 0.02, (len(t), 96, 96))
data = vsi.from_arrays(t=t, x=x, y=x, fields={"u": images})
result = vsi.identify(data, terms="div(M(u)*grad(mu(u)-lap(u)))")
vsi.print(result)
result.save(output / "free_energy.json")
vsi.write_report(result, output / "free_energy.html", data=data)

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(12, 3.1), layout="constrained")
    early, late, mobility, energy = figure.subplots(1, 4, width_ratios=[1, 1, 1.3, 1.3])
    for axes, i in ((early, 2), (late, -1)):
        axes.imshow(images[i].T, origin="lower", cmap="gray", vmin=0.05, vmax=0.95)
        axes.set(title=f"The data at t = {t[i]:g}", xticks=[], yticks=[])
    found, mu = result.functions["M"], result.functions["mu"]
    u = np.array(mu.axes[0])

    def integral(values):
        """With both ends level, as no data fixes a straight line in the free energy."""
        sums = np.cumsum(values - values.mean()) * (u[1] - u[0])
        return sums - sums.min()

    mobility.fill_between(u, *found.band(u), alpha=0.3, linewidth=0, label="95 % band")
    mobility.plot(u, found(u), label="learnt")
    mobility.plot(u, 4 * u * (1 - u), "k:", label="true")
    mobility.set(title="Mobility", xlabel="u")
    mobility.legend(frameon=False)
    energy.plot(u, integral(mu(u)))
    energy.plot(u, integral(potential(u)), "k:")
    energy.set(title="Free energy", xlabel="u")
    figure.savefig(output / "free_energy.png", dpi=90)
