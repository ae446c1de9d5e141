"""`vsi terms`: list a library's terms, and check their forms."""

import argparse
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from vsi_fenicsx.cli.flags import add_reading_options, read_experiments
from vsi_fenicsx.core.errors import InputError

if TYPE_CHECKING:
    from vsi_fenicsx.library.terms import Layout, Term


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "terms",
        help="list the candidate terms",
        description="List a library's terms and check their forms: for DATA, or else for --fields "
        "(default C1,C2) in --dim dimensions.",
    )
    parser.add_argument("data", metavar="DATA", nargs="?", help="a data file")
    parser.add_argument(
        "--library",
        metavar="NAME_OR_FILE",
        action="append",
        help="a library (default patterns); repeat it to add several",
    )
    parser.add_argument("--dim", type=int, choices=(1, 2, 3), help="without DATA (default 2)")
    parser.add_argument("--only", metavar="NAMES", help="list only these; ? stands for any text")
    parser.add_argument("--exclude", metavar="NAMES", help="leave these out, such as 'flux(?)'")
    parser.add_argument(
        "--basis", choices=("spline", "lagrange"), help="spline allows plain second derivatives"
    )
    add_reading_options(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Print each term's name and strong form. Collective."""
    from vsi_fenicsx.core.parallel import on_root, print
    from vsi_fenicsx.library.catalogue import split_names
    from vsi_fenicsx.library.loading import load_library
    from vsi_fenicsx.report.notation import UNICODE, printable

    layout, tags = _layout(options)

    def listing() -> list[str]:
        library = load_library(options.library or "patterns")
        if options.only:
            library = library.only(*split_names(options.only))
        if options.exclude:
            library = library.without(*split_names(options.exclude))
        terms = library.terms(layout)
        if found := [*_faults(terms, layout, tags, options.basis == "spline")]:
            more = [f"So are {len(found) - 10} more."] if len(found) > 10 else []
            hint = [] if options.data else ["(With no DATA, --fields and --dim stand in for it.)"]
            raise InputError("\n".join(map(printable, [*found[:10], *more, *hint])))
        width = max((len(term.name) for term in terms), default=0)
        heading = (
            f"{len(terms)} term{'s' * (len(terms) != 1)} of {' + '.join(library.names)}, "
            f"for {', '.join(layout.fields)} in {layout.dim}-D:"
        )
        return [heading, *(f"  {t.name:{width}}   {UNICODE.term(t.name)}" for t in terms)]

    print("\n".join(map(printable, on_root(listing))))


def _layout(options: argparse.Namespace) -> "tuple[Layout, Mapping[str, int]]":
    from vsi_fenicsx.data.snapshots import side_names
    from vsi_fenicsx.library.terms import Layout

    if options.data:
        data = read_experiments([options.data], options)[0]
        if options.dim not in (None, data.dim):
            raise InputError(f"{options.data} is {data.dim}-D. Leave out --dim.")
        return Layout(data.names, data.dim, data.boundaries), data.tags
    fields = tuple(name.strip() for name in (options.fields or "C1,C2").split(","))
    if len(set(fields)) < len(fields) or not all(name.isidentifier() for name in fields):
        raise InputError(
            f"--fields needs different plain names, as in u,v, not {options.fields!r}."
        )
    dim = options.dim or 2
    return Layout(fields, dim, side_names(dim)), {n: i for i, n in enumerate(side_names(dim), 1)}


def _faults(
    terms: "list[Term]", layout: "Layout", tags: Mapping[str, int], smooth: bool
) -> Iterator[str]:
    from vsi_fenicsx.library.facts import facts_of

    for term in terms:
        try:
            facts_of(term, layout.fields, layout.dim, tags, smooth)
        except InputError as error:
            yield str(error)
