"""What a result says of its data: the readers' notes, and the units of what was found."""

from collections.abc import Sequence
from dataclasses import replace

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.describing import reading_notes
from vsi_fenicsx.data.snapshots import AXES, Snapshots
from vsi_fenicsx.data.units import Powers, powers_of, product, ratio, spelt
from vsi_fenicsx.discovery.problem import Problem
from vsi_fenicsx.library.dimensions import Dimensions
from vsi_fenicsx.model.result import Result


def require_one_scale(experiments: Sequence[Snapshots]) -> None:
    """Refuse experiments whose coefficients could not be the same numbers."""
    first: dict[str, Snapshots] = {}
    for data in experiments:
        for name, unit in data.units.items():
            other = first.setdefault(name, data)
            if ratio(unit, other.units[name]) not in (None, 1):
                raise InputError(
                    f"{data.source} has {name} in {unit}, but {other.source} in "
                    f"{other.units[name]}. Convert the values of one to the other's unit."
                )


def with_provenance(result: Result, problem: Problem) -> Result:
    """With the readers' notes, and with units if the data has any. Rank-local."""
    result = replace(result, notes=reading_notes(problem.experiments))
    if not (units := _shared_units(problem.experiments)):
        return result
    # The parts of a sum have its unit, whether or not that is known.
    sums = {part: name for name, text in result.observed.items() for part in _summands(text)}
    units |= {part: units[name] for part, name in sums.items() if name in units}
    result = replace(result, units=units)
    tags = {name: tag for data in problem.experiments for name, tag in data.tags.items()}
    free = [name for name in problem.fields if name not in units]
    analysis = Dimensions(problem.fields, problem.experiments[0].dim, tags, free)
    found: dict[tuple[str, str], Powers] = {}
    for field, equation in result.equations.items():
        rate: Powers = {f"field {field}": 1, "t": -equation.time_order}
        for term in (term for term in problem.terms if term.name in equation.terms):
            if (own := analysis.of(term)) is None:
                continue
            if problem.facts[term.name].has_own_scale:
                analysis.equate(own, rate)
            found[field, term.name] = product(rate, own, -1)

    def unit(powers: Powers | None) -> str:
        whole: Powers = {}
        for key, power in analysis.settled(powers or {}).items():
            if key.startswith("unknown "):
                return ""
            name = key.removeprefix("field ")
            whole = product(whole, powers_of(units.get(name, f"[{sums.get(name, name)}]")), power)
        return spelt(whole)

    equations = {
        u: replace(
            own, terms={k: replace(e, unit=unit(found.get((u, k)))) for k, e in own.terms.items()}
        )
        for u, own in result.equations.items()
    }
    parameters = {
        name: replace(own, unit=unit({f"unknown {name}": 1}))
        for name, own in result.parameters.items()
    }
    return replace(result, equations=equations, parameters=parameters)


def _summands(formula: str) -> list[str]:
    """The names that are added up, if the formula does nothing else."""
    parts = formula.replace("-", "+").split("+")
    return parts if all(part.isidentifier() for part in parts) else []


def _shared_units(experiments: Sequence[Snapshots]) -> dict[str, str]:
    """Those that every experiment states alike. That of x stands for all lengths."""
    first, *others = experiments
    units = {k: v for k, v in first.units.items() if all(o.units.get(k) == v for o in others)}
    lengths = {units[axis] for axis in AXES[: first.dim] if axis in units}
    return {} if len(lengths) > 1 else units
