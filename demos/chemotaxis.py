"""Find a term that the shipped library lacks, from a form file of your own.

The two forms are in libraries/receptors.py. On the command line, the same search is
`vsi identify DATA --library patterns --library demos/libraries/receptors.py`.
"""

from pathlib import Path

import numpy as np

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)

library = vsi.load_library("patterns") + vsi.load_library(
    Path(__file__).parent / "libraries" / "receptors.py"
)

# Cells wander, divide, and climb towards a signal that they make themselves. A term that is
# written once can be simulated as well as identified.
model = {
    "n": {"lap(n)": 0.3, "div(n/(1+c)^2*grad(c))": -5.0, "n": 0.2, "n^2": -0.2},
    "c": {"lap(c)": 1.0, "n": 1.0, "c": -1.0},
}
x = np.linspace(0, 16, 49)
X, Y = np.meshgrid(x, x, indexing="ij")
n = 1 + 0.4 * np.cos(3 * np.pi * X / 16) * np.cos(np.pi * Y / 4) + 0.3 * np.cos(np.pi * X / 4)
c = 1.2 + 0.8 * np.cos(np.pi * X / 16) * np.cos(np.pi * Y / 8)
start = vsi.from_arrays(t=[0.0], x=x, y=x, fields={"n": n[None], "c": c[None]})
clean = vsi.simulate(model, library=library, initial=start, dt=0.25, steps=24)

# The two laws compete with each other, and with the polynomial terms that could imitate them.
data = vsi.add_noise(clean, relative=0.005, seed=5)
result = vsi.identify(data, library=library)
vsi.print(result)
result.save(output / "chemotaxis.json")
vsi.plot_fields(data, path=output / "chemotaxis_fields.png")
