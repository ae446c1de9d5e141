"""Find a library by name or path. The shipped ones load exactly as a user's file does."""

import re
import runpy
import traceback
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, reduce
from importlib.metadata import entry_points
from operator import add
from os import PathLike
from pathlib import Path
from types import ModuleType

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.library.catalogue import Library, split_names
from vsi_fenicsx.library.terms import Family, Layout, Term, describe
from vsi_fenicsx.library.text import text_term

ENTRY_POINTS = "vsi_fenicsx.libraries"

type LibraryLike = str | PathLike[str] | Library | Term | Family | Iterable[LibraryLike]


def load_library(source: LibraryLike = "patterns") -> Library:
    """A library from a name, a Python file, a term, or a list of these, which are added up.

    A name is that of a shipped or installed library; "patterns+mine.py" adds two. Loading a file
    runs it. Terms may also be given as text, as in "patterns+sin(u), u/(1+u)".
    """
    if isinstance(source, Library):
        return source
    if isinstance(source, Term | Family):
        return Library((source,))
    if isinstance(source, str | PathLike):
        text = str(source)
        if text in _shipped():
            return _load_shipped(text)
        if text in entry_points(group=ENTRY_POINTS).names:
            return _load_installed(text)
        if Path(text).is_file():
            return _load_file(Path(text), Path(text).name)
        first, _, rest = (part.strip() for part in text.partition("+"))
        if is_text(text) and first not in installed_names() and not first.endswith(".py"):
            return text_library(text)
        if first and rest:
            return load_library([first, rest])
        raise InputError(
            f"There is no library or file {text!r}. Give a Python file, or one of: "
            f"{', '.join(installed_names())}."
        )
    if isinstance(source, bytes) or not isinstance(source, Iterable):
        raise InputError(
            f"{source!r} is not a library. Give a name, a Python file, or terms made with @term."
        )
    parts = [load_library(part) for part in source]
    if not parts:
        raise InputError("No library was given. The default is 'patterns'.")
    return reduce(add, parts)


def is_text(name: str) -> bool:
    """Whether a library's name is a list of terms rather than a word or a file."""
    return bool(re.search(r"[(*^/,]", name)) and not re.search(r"\.[A-Za-z]\w*$", name)


def text_library(text: str) -> Library:
    """The library of some terms as text, with commas between. It runs no code."""
    terms = Family(lambda layout: [text_term(name, layout) for name in split_names(text)])
    return Library([terms], (text,))


def installed_names() -> list[str]:
    """The libraries that load by name. Only these may be loaded on a result file's word."""
    return sorted({*_shipped(), *entry_points(group=ENTRY_POINTS).names})


@cache
def _shipped() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[1]
    # A wheel carries forms/ inside the package; a checkout has it alongside.
    folder = package / "forms" if (package / "forms").is_dir() else package.parent / "forms"
    return {path.stem: path for path in folder.glob("*.py")}


@cache
def _load_shipped(name: str) -> Library:
    entries = _load_file(_shipped()[name], name).entries

    def generate(layout: Layout) -> Iterator[Term]:
        return (replace(term, shipped=True) for term in Library(entries)._generate(layout))

    return Library((Family(generate),), (name,))


def _load_installed(name: str) -> Library:
    try:
        loaded = entry_points(group=ENTRY_POINTS)[name].load()
    except Exception as error:
        raise InputError(
            f"The installed library {name!r} does not load: {describe(error)}."
        ) from None
    return _collect(vars(loaded) if isinstance(loaded, ModuleType) else {name: loaded}, name)


def _load_file(path: Path, name: str) -> Library:
    if path.suffix != ".py":
        raise InputError(f"{path} is not a library: give a Python file whose name ends in .py.")
    try:
        return _collect(runpy.run_path(str(path)), name)
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise InputError(f"The library {path} does not load{line}: {describe(error)}.") from None


def _collect(members: Mapping[str, object], name: str) -> Library:
    found = [
        member
        for key, member in members.items()
        if isinstance(member, Library | Term | Family) and not key.startswith("_")
    ]
    if not found:
        raise InputError(f'{name} defines no terms. Put @term("name") above each form.')
    return Library(load_library(found).entries, (name,))
