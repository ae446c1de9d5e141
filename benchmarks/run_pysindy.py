"""run_pysindy.py DATA FOLDER: PySINDy's weak form on a grid file, reporting as metered.py does."""

import json
import sys
from pathlib import Path

import numpy as np
import pysindy as ps
from metered import record_peak_memory

data, folder = np.load(sys.argv[1]), sys.argv[2]
fields = ["C1", "C2"]
samples = np.stack([np.moveaxis(data[name], 0, -1) for name in fields], axis=-1)
grid = np.stack(np.meshgrid(data["x"], data["y"], data["t"], indexing="ij"), axis=-1)
np.random.seed(0)  # noqa: NPY002  PySINDy places its subdomains with the global generator
library = ps.WeakPDELibrary(
    function_library=ps.PolynomialLibrary(degree=3, include_bias=False),
    derivative_order=2,
    spatiotemporal_grid=grid,
    include_bias=True,
    include_interaction=False,
    K=100,
    H_xt=[4, 4, 2],
)
# Its default ridge penalty of 0.05 gives wrong terms on this data.
model = ps.SINDy(feature_library=library, optimizer=ps.STLSQ(threshold=0.05, alpha=1e-5))
model.fit(samples, t=data["t"], feature_names=fields)

equations = {}
for field, row in zip(fields, model.coefficients(), strict=True):
    terms = {
        n.replace(" ", "*"): c for n, c in zip(model.get_feature_names(), row, strict=True) if c
    }
    for name in fields:  # it has no Laplacian, so it gets the mean of the two second derivatives
        if f"{name}_11" in terms and f"{name}_22" in terms:
            terms[f"lap({name})"] = (terms.pop(f"{name}_11") + terms.pop(f"{name}_22")) / 2
    equations[field] = {"terms": {name: {"coefficient": c} for name, c in terms.items()}}
Path(folder, "result.json").write_text(json.dumps({"equations": equations}))
record_peak_memory(folder)
