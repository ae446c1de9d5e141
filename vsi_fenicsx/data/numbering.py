"""Find the numbered files in a folder or a glob, and what their numbers say of time."""

import glob
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import groupby, pairwise
from pathlib import Path

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.formats import known_format
from vsi_fenicsx.data.naming import listing

_DECIMAL = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]\d\d)?")
_INDEXES = (".pvd", ".series", ".xdmf", ".xmf")


def natural(name: object) -> list[object]:
    """A key that sorts frame2 before frame10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


def without_numbers(name: str) -> str:
    """With a star in place of each number."""
    return _DECIMAL.sub("*", name)


def _pattern(path: Path) -> Path:
    return path.parent / (without_numbers(path.stem) + path.suffix.lower())


def families(files: Iterable[Path]) -> list[list[Path]]:
    """Runs of files whose names differ only in their numbers."""
    return [list(run) for _, run in groupby(files, _pattern)]


def title(files: Sequence[Path]) -> str:
    """What to call a family in messages."""
    return str(_pattern(files[0]))


def expanded(path: Path) -> tuple[list[Path], list[str]]:
    """The files that a folder or a glob stands for, and notes on that choice."""
    if not path.exists() and re.search(r"[*?[]", str(path)):
        if not (names := glob.glob(str(path))):  # noqa: PTH207
            raise InputError(f"No file matches {path}. Check the pattern and the folder.")
        return sorted(sorted(map(Path, names), key=natural), key=_pattern), []
    if not path.is_dir() or known_format(path):
        return [path], []
    files = [file for file in path.iterdir() if not file.name.startswith((".", "~$"))]
    files = sorted(filter(known_format, files), key=natural)
    # An index knows the times, and a parallel file knows its pieces.
    indexes = [file for file in files if file.suffix.lower() in _INDEXES]
    wholes = [file for file in files if file.suffix.lower().startswith(".pvt")]
    found = families(sorted(indexes or wholes or files, key=_pattern))
    found = [family for family in found if len(family) > 1] or found
    if not found:
        raise InputError(f"The folder {path} holds no file of a known format. Name a data file.")
    if len(found) > 1:
        kinds = listing(_pattern(f[0]).name if len(f) > 1 else f[0].name for f in found)
        raise InputError(f"The folder {path} holds {kinds}. Name the files to read.")
    chosen = set(found[0])
    others = [] if indexes or wholes else [file.name for file in files if file not in chosen]
    return found[0], [f"Not of this series, and passed over: {listing(others)}."] * bool(others)


def frame_numbers(names: Sequence[str], source: str) -> list[Fraction]:
    """The number that tells each name from the others."""
    texts = list(zip(*(_DECIMAL.findall(name) for name in names), strict=True))
    varying = [_values(column) for column in texts if len(set(column)) > 1]
    orders = {tuple(sorted(range(len(names)), key=column.__getitem__)) for column in varying}
    if len(orders) != 1 or any(len(set(column)) < len(names) for column in varying):
        raise InputError(
            f"{source}: no one number counts the frames in {listing(names)}. They may be of "
            "several runs, channels or slices. Name those of one series, each frame once."
        )
    return varying[0]


def _values(texts: Sequence[str]) -> list[Fraction]:
    """0.25 is a time, but run1.9 and run1.10 are counted after the point."""
    wholes, tails = zip(*(text.partition(".")[::2] for text in texts), strict=True)
    if len(set(wholes)) == 1 and all(map(str.isdigit, tails)):
        padded = len(set(map(len, tails))) == 1
        even = len({b - a for a, b in pairwise(sorted(map(int, tails)))}) == 1 < len(tails) - 1
        even &= not any(tail.startswith("0") and tail != "0" for tail in tails)
        if padded or even or any(tail != "0" and tail.endswith("0") for tail in tails):
            return [Fraction(tail) for tail in tails]
    return [Fraction(text) for text in texts]


def ticks(numbers: Sequence[Fraction], source: str, notes: list[str]) -> list[int]:
    """How many frame intervals each number lies after the lowest. A gap is a missing frame."""
    ordered = sorted(numbers)
    steps = Counter(b - a for a, b in pairwise(ordered))
    step = min(steps, default=Fraction(1))
    if steps and (steps[step] < max(steps.values()) or any(other % step for other in steps)):
        raise InputError(
            f"{source} is numbered unevenly, in steps of {listing(f'{float(s):g}' for s in steps)}"
            ", so one interval cannot give its times. Name only frames that are evenly spaced."
        )
    if step != 1:
        notes.append(f"The numbers rise by {float(step):g}, which is taken for one frame interval.")
    if gaps := [f"{float(a):g}" for a, b in pairwise(ordered) if b - a > step]:
        notes.append(f"The numbering has a gap after {listing(gaps)}. The times skip it too.")
    return [int((number - ordered[0]) / step) for number in numbers]


def frame_times(
    names: Sequence[str],
    stored: Sequence[float | None],
    interval: float | None,
    source: str,
    notes: list[str],
) -> list[float]:
    """The times of numbered frames: those that they hold, unless an interval is given."""
    known = [time for time in stored if time is not None]
    if interval:
        if len(set(known)) > 1:
            notes.append(f"The stored t is replaced by steps of {interval:g}.")
        return [interval * n for n in ticks(frame_numbers(names, source), source, notes)]
    if len(set(known)) == len(names):
        if all(re.search(r"\d", name) for name in names):
            numbers = sorted(_values([_DECIMAL.findall(name)[-1] for name in names]))
            if len({b - a for a, b in pairwise(numbers)}) > 1:
                notes.append("The numbering has gaps. Each frame keeps the time that it holds.")
        return known
    if len(set(known)) > 1:
        raise InputError(
            f"{source}: some of its frames share a time, or have none. Name those of one run, "
            "each frame once."
        )
    raise InputError(
        f"{source} does not say when its frames were taken. Give --frame-interval, the time from "
        "one to the next."
    )
