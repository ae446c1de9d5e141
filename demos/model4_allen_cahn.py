"""Use what you already know: a conserved field, a sign, and a measured coefficient."""

from pathlib import Path

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)

# In Model 4 the composition C1 is conserved, and the order parameter C2 is not.
clean = vsi.simulate("model4", cells=48, start=5, dt=0.5, steps=14)
data = vsi.add_noise(clean, relative=0.01, seed=4)

# Each belief narrows the search. "C2:lap(C2)" is the term lap(C2) in the equation of C2.
prior = vsi.Prior(
    conserved=["C1"],
    exclude=["flux(?)"],
    bounds={"C1:bilap(C1)": (None, 0)},
    fixed={"C2:lap(C2)": 1.0},
)
result = vsi.identify(data, prior=prior)
vsi.print(result)

# The equations are ready for a manuscript.
vsi.print(result.latex())
result.save(output / "model4.json")
vsi.plot_fields(data, path=output / "model4_fields.png")
