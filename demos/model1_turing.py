"""Grow a Turing pattern, spoil it with noise, and find its equations again.

Run it alone, or with `mpirun -n 2 python demos/model1_turing.py`. Pictures go to ./output.
"""

from pathlib import Path

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)

# Model 1 is Schnakenberg's pair of reactions: C1 makes more of itself from C2, and C2 spreads 40
# times as fast. From an almost uniform start, spots have formed by t = 10.
clean = vsi.simulate("model1", cells=64, start=10, dt=0.25, steps=30)

# Measurements are never exact. Add noise of 2 % of each field's standard deviation.
data = vsi.add_noise(clean, relative=0.02, seed=1)

# Identification sees the samples and nothing else. It weighs 38 candidate terms for each field.
result = vsi.identify(data)
vsi.print(result)

# The loss falls steeply up to the true number of terms, and is flat beyond it.
vsi.plot_fields(data, path=output / "model1_fields.png")
vsi.plot_loss(result, path=output / "model1_loss.png")
vsi.plot_coefficients(result, vsi.benchmark_model("model1"), path=output / "model1_errors.png")
result.save(output / "model1.json")
vsi.print(f"\nPictures and the result file are in {output}/.")
