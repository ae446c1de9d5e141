"""Each shipped term's column, against the strong form that its name spells."""

from functools import reduce

import numpy as np
import pytest
from mpi4py import MPI
from numpy.polynomial import chebyshev

import vsi_fenicsx as vsi
from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.assembly.native import NativeFields
from vsi_fenicsx.data.domain import grid_domain
from vsi_fenicsx.data.mesh_snapshots import MeshSnapshots
from vsi_fenicsx.library.terms import Layout

LENGTHS = (1.0, 1.5, 0.8)


def fields(x):
    """Cosines, which meet the natural conditions of second- and fourth-order terms."""
    waves = [np.cos(np.pi * xi / length) for xi, length in zip(x, LENGTHS, strict=False)]
    product = np.prod(waves, axis=0)
    return {
        "u": 1.5 + 0.3 * sum(waves) + 0.05 * product,
        "v": 2.0 + 0.2 * sum((i + 1) * wave for i, wave in enumerate(waves)) - 0.04 * product,
    }


def weight(x, name):
    """A test function. Third derivatives have no natural condition, so theirs is zero outside."""
    shares = [xi / length for xi, length in zip(x, LENGTHS, strict=False)]
    if name[:4] in ("dxxx", "dyyy", "dzzz"):
        return np.prod([s * (1 - s) for s in shares], axis=0)
    return np.prod([1 + s * s for s in shares], axis=0)


def strong_integral(name, dim, count=20):
    """∫ weight · term, by Chebyshev collocation: no finite element and no integration by parts."""
    nodes = chebyshev.chebpts2(count)
    series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    slopes = chebyshev.chebval(nodes, chebyshev.chebder(series)).T
    shares = chebyshev.chebval(1, chebyshev.chebint(series, lbnd=-1))
    x = np.meshgrid(*[(nodes + 1) * length / 2 for length in LENGTHS[:dim]], indexing="ij")
    weights = [shares * length / 2 for length in LENGTHS[:dim]]

    def d(f, i):
        return np.moveaxis(np.tensordot(slopes, f, (1, i)), 0, i) * 2 / LENGTHS[i]

    def grad(f):
        return np.array([d(f, i) for i in range(dim)])

    def div(f):
        return sum(d(f[i], i) for i in range(dim))

    def lap(f):
        return div(grad(f))

    symbols = {**fields(x), "grad": grad, "div": div, "lap": lap, "bilap": lambda f: lap(lap(f))}
    for i, axis in enumerate("xyz"[:dim]):
        symbols[f"d{axis}"] = lambda f, i=i: d(f, i)
        symbols[f"d{axis * 3}"] = lambda f, i=i: d(d(d(f, i), i), i)
    if name.startswith("flux"):
        weights["xyz".index(name[5])] = np.eye(count)[0 if "min" in name else -1]
        strong = 1.0
    else:
        strong = eval(name.replace("^", "**"), symbols)
    return np.sum(reduce(np.multiply.outer, weights) * weight(x, name) * strong)


def relative_errors(data, library):
    terms = vsi.load_library(library).terms(Layout(data.names, data.dim, data.boundaries))
    native = NativeFields(data, MPI.COMM_WORLD)
    form = FusedForm(native.domain, data.names, terms)
    native.load(form, native.read(0))
    names = [*(term.name for term in terms), *data.names]  # the mass columns come last
    x = native.domain.points.T
    return [
        (name, abs(weight(x, name) @ column / strong_integral(name, data.dim) - 1))
        for name, column in zip(names, form.assemble_owned().T, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "count"), [(1, 47), (2, 60), (3, 73)])
def test_every_column_matches_its_strong_form(dim, count):
    axes = [length * np.linspace(0, 1, 17) ** 1.1 for length in LENGTHS[:dim]]
    domain = grid_domain(axes, 2, MPI.COMM_WORLD)
    values = {name: [field] for name, field in fields(domain.points.T).items()}
    data = MeshSnapshots(times=np.zeros(1), domain=domain, fields=values)
    errors = relative_errors(data, "transport")
    assert len(errors) == count + 2
    assert [(name, error) for name, error in errors if not error < 1e-3] == []


def test_columns_from_grid_samples_converge_at_second_order():
    errors = []
    for cells in (16, 32):
        axes = tuple(np.linspace(0, length, cells + 1) for length in LENGTHS[:2])
        values = {name: f[None] for name, f in fields(np.meshgrid(*axes, indexing="ij")).items()}
        data = vsi.GridSnapshots(times=np.zeros(1), axes=axes, fields=values)
        errors.append([error for _, error in relative_errors(data, "patterns")])
    assert np.log2(np.divide(*errors)) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_fourth_order_boundary_terms_obey_greens_identity(dim):
    domain = grid_domain([np.linspace(0, 1, 3)] * dim, 2, MPI.COMM_WORLD)
    terms = vsi.load_library("bilap_boundary").terms(Layout(("u",), dim, ()))
    form = FusedForm(domain, ["u"], terms)
    # With ∇²u = −|x|² and w = Σx on the unit box: −∮ (∇w·n) ∇²u, then ∮ w ∇(∇²u)·n.
    form.auxiliaries["u", None].x.array[:] = (domain.points**2).sum(axis=1)
    columns = domain.points.sum(axis=1) @ form.assemble_owned()
    assert columns[:2] == pytest.approx([dim, -dim - dim**2])
