"""Reasons not to trust a study. They come last, and steer nothing."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from vsi_fenicsx.model.conditions import title
from vsi_fenicsx.model.diagnostics import COLLINEAR, DISAGREEMENT, Diagnostic, diagnostic, joined
from vsi_fenicsx.study.combining import Combination, Level
from vsi_fenicsx.study.means import Block

_RARE = 0.02  # the chance of a false alarm in a whole study
_ALIKE = 0.3  # replicates scatter by less than this share
_WIDE_INTERVAL = 0.2
# One experiment's doubts about the terms are answered by the others, unless most share them.
_OF_THE_CHOICE = (COLLINEAR, "unstable-selection", "hidden-term", "small-residual")


def study_checks(combination: Combination) -> Iterator[Diagnostic]:
    """All of them."""
    yield from _of_experiments(combination)
    for level in combination.reported:
        yield from _precision(combination, level)
        for block in level.means.blocks if level.has_laws else ():
            yield from _law(combination, block)
    level = combination.reported[-1]
    yield from _replication(combination, level)
    for block in level.means.blocks:
        yield from _disagreement(combination, block, len(level.means.blocks))


def _about(combination: Combination, name: str) -> tuple[str | None, str]:
    """The field, if any, and the term or parameter that a number's name means."""
    owners = (field for field in combination.first.equations if name.startswith(f"{field}:"))
    field = max(owners, key=len, default=None)
    return field, name.removeprefix(f"{field}:")


def _of_experiments(combination: Combination) -> Iterator[Diagnostic]:
    """Each kind of warning that single experiments have, once."""
    kinds = defaultdict[tuple[str, str | None], dict[int, Diagnostic]](dict)
    for number, fit in enumerate(combination.fits):
        for each in (each for each in fit.result.diagnostics if each.code != "too-noisy"):
            kinds[each.code, each.field].setdefault(number, each)
    count = len(combination.fits)
    for (code, field), found in kinds.items():
        if code in _OF_THE_CHOICE and 2 * len(found) <= count:
            continue
        number, first = next(iter(found.items()))
        data = combination.design.experiments[number]
        some = f"{len(found)} of {count} experiments, such as " * (len(found) > 1)
        where = f"{'in' if field else 'In'} {some}[{title(data.labels) or data.source}]"
        sentence = f"{where}: {first.message.removeprefix(f'{field}: ')}"
        yield diagnostic(
            code, field, sentence, first.terms, **first.figures, experiments=len(found)
        )


def _precision(combination: Combination, level: Level) -> Iterator[Diagnostic]:
    loose = defaultdict[str | None, list[str]](list)
    for block in (block for block in level.means.blocks if block.is_determined):
        is_wide = np.any(block.half_widths > _WIDE_INTERVAL * np.abs(block.values), axis=0)
        # A prefactor is the law's value far from any data, and is loose even where the law is not.
        for name in (n for n in np.compress(is_wide, block.names).tolist() if n != block.prefactor):
            field, term = _about(combination, name)
            loose[field].append(term)
    where = " in every condition" * (len(level.grouping.values) > 1)
    for field, terms in loose.items():
        sentence = (
            f"the experiments are too few, or scatter too much, to fix {joined(terms)} to within "
            f"{_WIDE_INTERVAL:.0%}{where}. Add replicates."
        )
        yield diagnostic("too-noisy", field, sentence if field else f"T{sentence[1:]}", terms)


def _law(combination: Combination, block: Block) -> Iterator[Diagnostic]:
    field, _ = _about(combination, block.table.names[block.rows[0]])
    names = [_about(combination, name)[1] for name in block.names]
    labels = joined(combination.design.laws.variables)
    if not block.is_determined:
        sentence = f"these values of {labels} cannot fix {joined(names)}. Add others, or use --fix."
        yield diagnostic("undetermined", field, sentence, names)
    elif (p := block.law_fit().p) < _RARE / 2:
        sentence = (
            f"the law in {labels} misses the conditions' means by more than their replicates "
            f"scatter (p = {p:.1g}). Look at them with --by and --plot."
        )
        yield diagnostic("law-misfit", field, sentence, names, p=p)


def _replication(combination: Combination, level: Level) -> Iterator[Diagnostic]:
    counts = np.bincount(level.grouping.groups)
    single = [
        f"[{title(own)}]"
        for own, n in zip(level.grouping.values, counts, strict=True)
        if n == 1 and own
    ]
    blocks: Sequence[Block] = level.means.blocks
    is_unknown = not all(block.population.freedom[0] for block in blocks) or max(counts) == 1
    if single or is_unknown:
        subject = f"{joined(single)} {'have' if single[1:] else 'has'} one replicate."
        sentence = subject if single else "No experiment is left over to show the scatter."
        sentence += (
            " The intervals and tests hold only the error of each experiment's own fit, and not "
            "the scatter between specimens. Add replicates."
            if is_unknown
            else " The scatter there is taken from the other conditions."
        )
        yield diagnostic("one-replicate", None, sentence)


def _disagreement(combination: Combination, block: Block, tests: int) -> Iterator[Diagnostic]:
    chances, scatter = block.population.surprises(), float(block.population.scatter[0])
    row, number = map(int, np.unravel_index(np.argmin(chances), block.means.shape))
    name, data = block.table.names[block.rows[row]], combination.design.experiments[number]
    (field, term), value = _about(combination, name), block.table.values[block.rows[row], number]
    if chances.min() * chances.size * tests < _RARE:
        sentence = (
            f"the experiments disagree: alone, number {number + 1} ({data.source}) gives "
            f"{value:.3g} for {term}, which stands apart from the scatter of the others. Check it, "
            "and leave it out if it is faulty."
        )
    elif scatter > _ALIKE and block.population.agreement[0] < _RARE and block.is_plain:
        if combination.design.request.by:
            return
        sentence = (
            f"the experiments disagree: {term} scatters by {scatter:.0%} between them. If their "
            "conditions differ, say so with --by."
        )
    else:
        return
    yield diagnostic(DISAGREEMENT, field, sentence, [term], experiment=number, value=value)
