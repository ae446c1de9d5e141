"""The derivative of the equations by each coefficient, and by each weight of an unknown."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from vsi_fenicsx.assembly.fused import FusedForm
from vsi_fenicsx.core.arrays import Array
from vsi_fenicsx.discovery.problem import Key
from vsi_fenicsx.discovery.unknowns import weight_key
from vsi_fenicsx.library.splines import Spline
from vsi_fenicsx.library.terms import Term, Variation
from vsi_fenicsx.refinement.stage_equation import Coefficients, StageEquation
from vsi_fenicsx.simulation.system import Component

if TYPE_CHECKING:
    from vsi_fenicsx.refinement.discretisation import Discretisation

_BATCH = 250_000  # numbers in the columns of the stages that are handled at once


class Columns:
    """∫ w · term for many terms, and for their variations in single weights. Collective.

    A linear term costs one product for many stages. The others are assembled in one pass, by a
    form that is compiled only once one of them is needed.
    """

    def __init__(self, level: "Discretisation", terms: Sequence[Term]) -> None:
        self._level, self._terms, count = level, tuple(terms), len(level.rows)
        images = np.ones(count), (level.rows, np.arange(count))
        self._merge = csr_array(images, shape=(level.exchange.local, count))

    @cached_property
    def _varying(self) -> list[int]:
        return [j for j, term in enumerate(self._terms) if not self._level.is_affine(term)]

    @cached_property
    def _form(self) -> FusedForm:
        level, terms = self._level, [self._terms[j] for j in self._varying]
        return FusedForm(level.domain, level.equations.fields, terms, level.quadrature)

    def mixing(self, keys: Sequence[Key], coefficients: Coefficients) -> csr_array:
        """The map from the columns to each equation's derivative by each key, flattened."""
        names, places = self._level.names, {key: k for k, key in enumerate(keys)}
        matrix = np.zeros((len(self._terms), len(names), len(keys)))
        for j, term in enumerate(self._terms):
            for i, field in enumerate(names):
                key, factor = (field, term.name), 1.0
                if isinstance(term, Variation):
                    key = weight_key(term.unknown, term.mode)
                    factor = coefficients.get((field, term.of), 0.0)
                if key in places:
                    matrix[j, i, places[key]] = factor
        return csr_array(matrix.reshape(len(matrix), len(names) * len(keys)))

    def __call__(self, model: StageEquation, values: Array, time: float, *, every: bool) -> Array:
        """The columns at the model's `values`. Unless `every`, only the model's own are right."""
        wanted = range(len(self._terms))
        return self._columns(_Source.of(model), values[None], [time], wanted, every)[0]

    def of_fields(
        self,
        fields: Mapping[str, Array],
        splines: Mapping[str, Spline],
        times: Sequence[float],
        wanted: Sequence[int] | None = None,
    ) -> Array:
        """Shaped (times, nodes, terms), from each field's values shaped (times, nodes)."""
        values = np.stack([*fields.values()], axis=-1)
        places = range(len(self._terms)) if wanted is None else wanted
        return self._columns(_Source([*fields], splines), values, times, places, every=True)

    def forcings(
        self,
        model: StageEquation,
        coefficients: Coefficients,
        keys: Sequence[Key],
        values: Array,
        times: Sequence[float],
    ) -> Iterator[Array]:
        """At each of `values` in turn, the derivative of the rate, shaped (nodes, fields, keys)."""
        model.set(coefficients)
        mixing = self.mixing(keys, coefficients).toarray()
        wanted = np.flatnonzero(mixing.any(axis=1))
        every, source = any(key not in coefficients for key in keys), _Source.of(model)
        shape = self._level.exchange.owned, len(self._level.names), len(keys)
        batch = max(_BATCH // (self._level.exchange.total * mixing.shape[1]), 1)
        for first in range(0, len(values), batch):
            part = slice(first, first + batch)
            columns = self._columns(source, values[part], times[part], wanted.tolist(), every)
            yield from _mixed(columns, mixing[wanted]).reshape(len(columns), *shape)

    def _columns(
        self,
        source: "_Source",
        values: Array,
        times: Sequence[float],
        wanted: Sequence[int],
        every: bool,
    ) -> Array:
        """Shaped (stages, nodes, wanted terms), from values shaped (stages, nodes, components)."""
        level = self._level
        known: dict[Component, Array] = dict(zip(source.components, values.T, strict=True))

        def component(key: Component) -> Array:
            if key not in known:
                assert not isinstance(key, str)
                known[key] = level.curvature(component(key[0]), key[1])
            return known[key]

        columns = np.empty((len(values), level.exchange.owned, len(wanted)))
        varying = []
        for place, j in enumerate(wanted):
            if (affine := level.affine(self._terms[j])) is None:
                varying.append(place)
                continue
            columns[:, :, place] = affine.vector
            for key, matrix in affine.matrices.items():
                columns[:, :, place] += level.exchange.apply(matrix, component(key)).T
        if varying:
            chosen = np.array([self._varying.index(wanted[place]) for place in varying])
            parts = [self._assembled(source, *at, every) for at in zip(values, times, strict=True)]
            stacked = np.stack(parts, axis=1)[:, :, chosen]
            merged = self._merge @ stacked.reshape(len(stacked), len(values) * len(chosen))
            whole = level.exchange.collect(merged.reshape(len(merged), *stacked.shape[1:]))
            columns[:, :, varying] = whole.swapaxes(0, 1)
        return columns

    def _assembled(self, source: "_Source", values: Array, time: float, every: bool) -> Array:
        """What this rank's cells give to the columns that are not affine."""
        level, form = self._level, self._form
        nodal = dict(zip(source.components, level.nodal(values).T, strict=True))
        form.time.value = time
        for name, unknown in form.unknowns.items():
            unknown.spline = source.splines[name]
        for name, function in form.fields.items():
            function.x.array[:] = nodal[name] if name in nodal else level.given(name, time)
        for key, function in form.auxiliaries.items():
            if key in nodal:
                function.x.array[:] = nodal[key]
            elif every:
                field = form.source_of(key).x.array[level.kept, None]
                function.x.array[:] = level.nodal(level.curvature(field, key[1]))[:, 0]
        return form.assemble()


@dataclass(frozen=True)
class _Source:
    """What the last axis of some values holds, and the unknowns that go with them."""

    components: Sequence[Component]
    splines: Mapping[str, Spline]

    @classmethod
    def of(cls, model: StageEquation) -> "_Source":
        return cls(model.system.components, model.system.unknowns.splines)


def _mixed(columns: Array, mixing: Array) -> Array:
    """`columns @ mixing`, in which a column that is not finite spoils only its own keys."""
    if np.isfinite(columns).all():
        return columns @ mixing
    return columns.reshape(-1, len(mixing)) @ csr_array(mixing)
