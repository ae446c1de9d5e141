"""Find a boundary condition along with the equation.

In a weak form, a flux through a side is one more integral, so it is one more candidate term.
"""

from pathlib import Path

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)

# Model 2 is Model 1 with C1 fed in through the side x = 40. Any parameter can be changed.
parameters = {"jn": 0.15}
clean = vsi.simulate("model2", parameters=parameters, cells=48, start=10, dt=0.5, steps=14)
data = vsi.add_noise(clean, relative=0.01, seed=2)

# Each of the four sides offers a flux. Only flux(xmax) should be selected, and only for C1.
result = vsi.identify(data)
vsi.print(result)
result.save(output / "model2.json")
vsi.plot_fields(data, path=output / "model2_fields.png")

# Had the camera missed the edges, nothing would be known of what crosses them. Saying so leaves
# out the rows at the boundary: the flux is lost, and the rest of the equation stays.
vsi.print("\nWithout the boundary:\n")
vsi.print(vsi.identify(data, boundary="unknown", equations="C1"))
