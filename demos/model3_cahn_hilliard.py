"""Run the published method on two Cahn-Hilliard equations, and see where it stops working."""

from pathlib import Path

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)

# Model 3 separates a mixture into three phases. Each equation has ten terms, one of fourth order.
clean = vsi.simulate("model3", cells=48, start=10, dt=1, steps=10)

# The published method tests a backward Euler step at every node. This data is exactly such steps,
# so the loss stays at round-off while the false terms are dropped.
exact = vsi.identify(clean, method="paper")
vsi.print(exact)
vsi.plot_loss(exact, path=output / "model3_elimination.png")

# Nodal test functions turn a trace of noise into a large error in the fourth-order terms. The
# default method's wide ones do not.
data = vsi.add_noise(clean, relative=0.005, seed=3)
truth = vsi.benchmark_model("model3")
for method in ("paper", "wide"):
    result = vsi.identify(data, method=method)
    right = [name for name in truth if set(result.equations[name].terms) == set(truth[name])]
    vsi.print(f"With 0.5 % noise, the {method} method gets {len(right)} of 2 equations right.")

result.save(output / "model3.json")
vsi.plot_fields(data, path=output / "model3_fields.png")
vsi.plot_coefficients(result, truth, path=output / "model3_errors.png")
