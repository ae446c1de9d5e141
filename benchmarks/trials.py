"""What the accuracy benchmarks share: judging a result, and keeping trials so a run can resume."""

import json
from pathlib import Path

import numpy as np

import vsi_fenicsx as vsi
from vsi_fenicsx.core.atomic import write_text
from vsi_fenicsx.core.parallel import on_root


def judge(result, truth):
    """For each equation: its worst relative error (None if the terms are wrong), and more."""
    verdicts = {}
    for field, terms in truth.items():
        found = result.equations[field].terms
        right = set(found) == set(terms)
        others = tuple(f"{other}: " for other in result.fields if other != field)
        verdicts[field] = {
            "error": max(abs(found[n].coefficient / terms[n] - 1) for n in terms)
            if right
            else None,
            "warned": any(not warning.startswith(others) for warning in result.warnings),
            "terms": {n: [e.coefficient, *e.interval, terms.get(n)] for n, e in found.items()},
        }
    return verdicts


class Ledger:
    """Finished trials, each in a file of its own in `folder`."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)

    def trial(self, name, run):
        """The verdicts on file, or those of `run()`, which returns a result and the truth."""
        path = self.folder / f"{name.replace('/', '_')}.json"
        if not on_root(path.exists):
            verdicts = judge(*run())
            on_root(lambda: write_text(path, json.dumps(verdicts)))
        return on_root(lambda: json.loads(path.read_text()))


def percent(error):
    """An error in %, or ✗ for a wrong equation."""
    if error is None:
        return "✗"
    return "0" if error < 1e-8 else np.format_float_positional(100 * error, 2, False, False, "-")


def summary(trials):
    """How many runs got every equation right, and the worst error among them in %."""
    worst = [
        max(errors) for t in trials if None not in (errors := [v["error"] for v in t.values()])
    ]
    if len(trials) == 1:
        return percent(worst[0] if worst else None)
    return f"{len(worst)}/{len(trials)}" + (f", {percent(np.max(worst))}" if worst else "")


def table(heading, rows):
    """Print a Markdown table, a row as soon as it is ready."""
    vsi.print(f"\n| {' | '.join(heading)} |\n|{'---|' * len(heading)}")
    for row in rows:
        vsi.print(f"| {' | '.join(map(str, row))} |")
