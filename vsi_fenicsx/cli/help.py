"""Two levels of help: examples and everyday flags for --help, and every flag for --help-all."""

import argparse
import copy
import sys
import textwrap
from typing import Any

from vsi_fenicsx.data.formats import FORMATS

_EXAMPLES = {
    "": """
        vsi inspect data.csv                 see what is understood of a file
        vsi identify data.csv                find its equations
        vsi simulate model1 --out data.npz   make data with a known answer""",
    "identify": """
        vsi identify data.csv
        vsi identify frames/ --spacing 0.5 --frame-interval 2 --mask cell.png
        vsi identify stack.tif --terms "lap(u), u" --json result.json
        vsi identify wells.csv --group dose,well --by dose --table table.tex""",
    "compare": """
        vsi compare front.csv --model "heat=lap(u)" --model "fisher=lap(u),u,u^2"
        vsi compare bleach.tif --model diffusion --model binding --report page.html""",
    "inspect": """
        vsi inspect stack.tif
        vsi inspect "frames/*.png" --spacing 0.5 --frame-interval 2
        vsi inspect assay.csv --fields u=density --group replicate""",
    "degrade": """
        vsi degrade fine.npz --coarsen 4 --noise 1% --out coarse.npz
        vsi degrade stack.tif --out stack.h5""",
    "simulate": """
        vsi simulate model1 --cells 64 --out data.npz
        vsi simulate result.json --initial data.npz --forecast 10 --out forecast.npz""",
    "doctor": """
        vsi doctor""",
    "terms": """
        vsi terms --library general --fields u --dim 1
        vsi terms data.csv --library my_terms.py""",
}
_READING = "fields time coords axis_order spacing frame_interval mask group positions"
# A flag that is not listed here shows only in --help-all.
_EVERYDAY = {
    "identify": f"{_READING} library terms refine validate json report boundary noise window "
    "by table hidden",
    "compare": f"{_READING} model refine json table report by labels boundary window",
    "inspect": f"{_READING} sensors",
    "degrade": "coarsen noise seed out",
    "simulate": "out set cells size dim seed initial boundary start dt steps forecast",
    "terms": "library dim fields only exclude",
}


def add_help(parser: argparse.ArgumentParser, command: str = "") -> None:
    """Give --help and --help-all to a parser that was made without help."""
    both: dict[str, Any] = {"action": _Help, "nargs": 0, "const": command}
    both["default"] = argparse.SUPPRESS
    parser.add_argument("-h", "--help", help="show examples and the everyday flags", **both)
    parser.add_argument("--help-all", help="show every flag", **both)


class _Help(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        parser._print_message(_text(parser, self.const, self.dest == "help_all"), sys.stdout)
        parser.exit()


def _text(parser: argparse.ArgumentParser, command: str, everything: bool) -> str:
    shown, everyday = copy.copy(parser), _EVERYDAY.get(command, "").split()

    def wanted(action: argparse.Action) -> bool:
        flag = bool(action.option_strings) and not isinstance(action, _Help)
        return everything or not (command and flag) or action.required or action.dest in everyday

    shown._action_groups = []
    for group in map(copy.copy, parser._action_groups):
        group._group_actions = list(filter(wanted, group._group_actions))
        shown._action_groups += [group] * bool(group._group_actions)
    shown._actions = [a for a in parser._actions if a.required or not a.option_strings]
    shown.description = None
    usage, _, flags = shown.format_help().partition("\n\n")
    examples = textwrap.indent(textwrap.dedent(_EXAMPLES.get(command, "")), "  ")
    blocks = [textwrap.fill(parser.description or "", 79), examples and f"examples:{examples}"]
    blocks.append(
        _formats() if command in ("", "identify", "compare", "inspect", "degrade") else ""
    )
    blocks += [usage + " [FLAGS]" * bool(command), flags]
    return "\n\n".join(filter(None, blocks))


def _formats() -> str:
    lines = ["formats:"]
    for family in dict.fromkeys(kind.family for kind in FORMATS):
        suffixes = " ".join(kind.suffixes for kind in FORMATS if kind.family == family)
        lines += textwrap.wrap(f"  {family:8}  {suffixes}", 79, subsequent_indent=" " * 12)
    return "\n".join([*lines, "  or a folder or a glob of numbered frames"])
