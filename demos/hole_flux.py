"""Find a flux through the rim of a hole, on an unstructured mesh with tagged boundaries."""

from pathlib import Path

from mpi4py import MPI  # isort: skip
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import vsi_fenicsx as vsi

output = Path("output")
output.mkdir(exist_ok=True)

# Triangulate rings of points between a well of radius 2 and the wall of a dish of radius 10.
rings = []
for radius in np.linspace(2, 10, 24):
    angles = radius + np.linspace(0, 2 * np.pi, round(18 * radius), endpoint=False)
    rings.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
points = np.vstack(rings)
cells = Delaunay(points).simplices.astype(np.int64)
cells = cells[cells.max(axis=1) >= len(rings[0])]  # those with all corners on the rim fill the hole
if MPI.COMM_WORLD.rank > 0:
    points, cells = points[:0], cells[:0]
geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
dish = mesh.create_mesh(MPI.COMM_WORLD, cells, geometry, points)

# Each tag becomes a candidate: flux(well) and flux(wall).
dish.topology.create_connectivity(1, 2)
facets = mesh.exterior_facet_indices(dish.topology)
radii = np.linalg.norm(mesh.compute_midpoints(dish, 1, facets), axis=1)
tags = mesh.meshtags(dish, 1, facets, np.where(radii < 5, 1, 2).astype(np.int32))

u = fem.Function(fem.functionspace(dish, ("Lagrange", 1)))
u.interpolate(lambda x: 1 + 0.8 * np.sin(0.6 * x[0]) * np.cos(0.5 * x[1]))
start = vsi.Recorder(facet_tags=tags, tag_names={"well": 1, "wall": 2})
start.add(0.0, u=u)

# A drug leaks from the well, diffuses, and decays.
model = {"u": {"lap(u)": 0.8, "u": -0.15, "flux(well)": 0.5}}
clean = vsi.simulate(model, initial=start, dt=0.25, steps=20)
data = vsi.add_noise(clean, relative=0.01, seed=7)

result = vsi.identify(data)
vsi.print(result)
result.save(output / "hole_flux.json")
vsi.plot_fields(data, path=output / "hole_flux_fields.png")
