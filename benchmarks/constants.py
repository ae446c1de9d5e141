"""Halve and double each constant of the score, and count how the known answers change."""

import os
from unittest.mock import patch

from known_answers import judged, parser, selected
from trials import table

from vsi_fenicsx.selection import constants


def counts(cases):
    """The right answers, those that are wrong in silence, and the false alarms."""
    verdicts = [judged(case) for case in cases]
    right = sum(each.right for each in verdicts)
    silent = sum(not (each.right or each.codes) for each in verdicts)
    return f"{right}, {silent}, {sum(each.right and bool(each.codes) for each in verdicts)}"


def rows(cases):
    yield ["All as they are", "", counts(cases), ""]
    for name, value in [(n, v) for n, v in vars(constants).items() if n.isupper()]:
        cells = []
        for factor in (0.5, 2):
            with patch.object(constants, name, factor * value):
                cells.append(counts(cases))
        yield [f"`{name}`", f"{value:.3g}", *cells]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.set_defaults(groups=["views", "measured", "bench", "reference"], seeds=[0])
    options, os.environ["VSI_QUIET"] = arguments.parse_args(), "1"
    chosen = [case for group in options.groups for case, _ in selected(options, group)]
    print(f"Of {len(chosen)} cases: right, wrong in silence, false alarms")
    table(["Constant", "Value", "Halved", "Doubled"], rows(chosen))
