"""Run every case with a known answer, and count the right ones, the wrong and the false alarms.

An answer is right if it has exactly the true terms, each within the case's tolerance or within its
interval. Times are of the processor, without the interpreter's start.
"""

import argparse
import contextlib
import io
import os
import re
import shlex
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import numpy as np
from known_cases import GROUPS, cases_in
from laws import function_errors
from trials import percent, table

import vsi_fenicsx as vsi
from vsi_fenicsx import cli


@dataclass(frozen=True)
class Verdict:
    """Of one run. `error` is the worst relative one, or None if the terms are wrong."""

    right: bool
    covered: bool
    error: float | None
    codes: tuple[str, ...]
    seconds: float
    found: str


def compared_terms(result, case):
    """(relative error, whether the interval holds the truth) for each term, or None."""
    pairs = []
    for field, terms in case.truth.items():
        found = result.equations[field].terms
        if set(found) - set(case.allowed) != set(terms):
            return None
        for name, value in terms.items():
            low, high = found[name].interval
            slack = 1e-9 * abs(value)
            error = abs(found[name].coefficient / value - 1)
            pairs.append((error, low - slack <= value <= high + slack))
    return pairs


def compared_unknowns(result, case):
    """The same for each parameter and function. A band must hold the truth at most points."""
    pairs = []
    for name, truth in case.truth.get("functions", case.truth).items():
        if name in result.parameters:
            low, high = result.parameters[name].interval
            pairs.append((abs(result.parameters[name].value / truth - 1), low <= truth <= high))
            continue
        function = result.functions[name]
        if callable(truth):
            error, inside = function_errors(function, truth, vsi.load(case.write()))
        else:
            values, (low, high) = np.array(truth["values"]), function.band(truth["at"])
            error = np.linalg.norm(function(truth["at"]) - values) / np.linalg.norm(values)
            inside = np.mean((low <= values) & (values <= high))
        pairs.append((error, inside > 0.8))
    return pairs


def judged(case, flags=()):
    """Run the command on a case."""
    path = case.write()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        saved, start = Path(folder, "result.json"), time.process_time()
        status = cli.main(["identify", str(path), *case.flags, *flags, "--json", str(saved)])
        seconds = time.process_time() - start
        if status:
            return Verdict(False, False, None, ("error",), seconds, "")
        result = vsi.load_result(saved)
    has_unknowns = result.parameters or result.functions
    pairs = (compared_unknowns if has_unknowns else compared_terms)(result, case)
    found = "; ".join(
        " ".join(f"{value:+.4g} {name}" for name, value in terms.items())
        for terms in result.coefficients.values()
    )
    codes = tuple(dict.fromkeys(each.code for each in result.diagnostics))
    if pairs is None:
        return Verdict(False, False, None, codes, seconds, found)
    right = all(covered or error <= case.tolerance for error, covered in pairs)
    worst = max(error for error, _ in pairs)
    return Verdict(right, all(covered for _, covered in pairs), worst, codes, seconds, found)


def selected(options, group):
    """Each case of a group that the options ask for, with its seed."""
    cases = cases_in(options.source, options.folder)
    for seed in options.seeds[: 1 if group in ("measured", "paper") else None]:
        for case in getattr(cases, group)(seed):
            if re.search(options.match, case.name):
                yield case, seed


def described(case, seed, verdict):
    outcome = "right" if verdict.right else "WRONG"
    missed = "missed" if verdict.right and not verdict.covered else ""
    found = "" if verdict.right else verdict.found
    cells = f"{case.name:30} {seed:2} {outcome} {percent(verdict.error):>7} % {missed:6}"
    return f"{cells} {verdict.seconds:5.1f} s {','.join(verdict.codes)} {found}"


def summary(group, verdicts):
    right = [each for each in verdicts if each.right]
    wrong = [each for each in verdicts if not each.right]
    errors = [each.error for each in right] or [None]
    seconds = [each.seconds for each in verdicts]
    return [
        group,
        len(verdicts),
        len(right),
        sum(each.covered for each in right),
        sum(bool(each.codes) for each in wrong),
        sum(not each.codes for each in wrong),
        sum(bool(each.codes) for each in right),
        f"{percent(median(errors))}, {percent(max(errors))}",
        f"{median(seconds):.1f}, {max(seconds):.1f}",
    ]


def parser(description):
    """The options that choose the cases."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("source", type=Path, help="the folder that holds cases/ and data/")
    flags.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS)
    flags.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    flags.add_argument("--match", default="", help="only the cases whose names match this")
    flags.add_argument("--folder", type=Path, default=Path("output/known_answers"))
    return flags


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--flags", type=shlex.split, default=[], help="more for vsi identify")
    options, rows = arguments.parse_args(), []
    os.environ["VSI_QUIET"] = "1"
    for group in options.groups:
        verdicts = []
        for case, seed in selected(options, group):
            verdicts.append(judged(case, options.flags))
            vsi.print(described(case, seed, verdicts[-1]))
        rows += [summary(group, verdicts)] if verdicts else []
    heading = ["Cases", "Runs", "Right", "And covered", "Wrong, warned", "Wrong in silence"]
    table([*heading, "False alarms", "Error, %: median, worst", "Seconds: median, worst"], rows)
