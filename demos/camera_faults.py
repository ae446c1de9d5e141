"""Find a colony's growth law in a film from a poor camera.

The optics blur, the lamp flickers, the stage shakes, some pixels are hot and one frame is dim.
`identify` is told none of this. It says what it found under the equation.
"""

from pathlib import Path

import numpy as np
from scipy import ndimage

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)
rng = np.random.default_rng(3)

# Fisher's equation, u_t = 0.4 ∇²u + 0.7 u (1 − u), by small steps on a periodic square.
x, t = np.arange(80) * 0.5, np.linspace(0, 6, 31)
k2 = np.add.outer(*2 * [(2 * np.pi * np.fft.fftfreq(len(x), x[1])) ** 2])
seeds = ndimage.gaussian_filter(rng.standard_normal(k2.shape), 4, mode="wrap")
u = 1 / (1 + np.exp(4 - 3 * seeds / seeds.std()))
frames, dt = [u], t[1] / 10
for step in range(1, 10 * (len(t) - 1) + 1):
    u = u / (u + (1 - u) * np.exp(-0.7 * dt / 2))
    u = np.fft.ifft2(np.fft.fft2(u) * np.exp(-0.4 * k2 * dt)).real
    u = u / (u + (1 - u) * np.exp(-0.7 * dt / 2))
    frames += [u] * (step % 10 == 0)

film = np.array(
    [
        rng.normal(1, 0.02) * ndimage.shift(frame, rng.normal(0, 0.3, 2), order=5, mode="grid-wrap")
        for frame in ndimage.gaussian_filter(frames, (0, 1, 1), mode="wrap")
    ]
)
film += rng.normal(0, 0.004, film.shape)
film[17] *= 0.6
film[rng.random(film.shape) < 0.001] = 2.0

data = vsi.from_arrays(t=t, x=x, y=x, fields={"u": film})
result = vsi.identify(data)
vsi.print(result)
result.save(output / "camera_faults.json")
vsi.write_report(result, output / "camera_faults.html", data=data)

# Where you know a part, give it: vsi.WideMethod(measurement=vsi.Measurement(blur=1.0)).
