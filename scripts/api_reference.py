"""Write docs/api.md from the docstrings of the public names, or with --check compare it."""

import ast
import sys
from pathlib import Path

import griffe

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "api.md"
HEADING = """# API reference

Everything here is `vsi_fenicsx.NAME`; other modules are private. A collective call must be made on
every rank. `make docs` writes this page from the docstrings."""


def public():
    package = griffe.load("vsi_fenicsx", search_paths=[ROOT], docstring_parser="google")
    for line in ast.parse((ROOT / "vsi_fenicsx" / "__init__.pyi").read_text()).body:
        if isinstance(line, ast.ImportFrom):
            yield package[f"{line.module}.{line.names[0].name}"]


def signature(item):
    parts, starred = [], False
    for p in item.parameters:
        if p.kind.name == "keyword_only" and not starred:
            parts.append("*")
        starred |= p.kind.name in ("keyword_only", "var_positional")
        stars = {"var_positional": "*", "var_keyword": "**"}.get(p.kind.name, "")
        hint = f": {p.annotation}" if p.annotation else ""
        default = f" = {p.default}" if p.default is not None and not stars else ""
        parts += [f"{stars}{p.name}{hint}{default}"] * (p.name not in ("self", "cls"))
    returns = f" -> {item.returns}" if item.is_function and item.returns else ""
    line = f"{item.name}({', '.join(parts)}){returns}"
    if len(line) <= 100:
        return line
    return "".join([f"{item.name}(\n", *(f"    {part},\n" for part in parts), f"){returns}"])


def prose(item):
    for section in item.docstring.parse(warnings=False, returns_multiple_items=False):
        if isinstance(section.value, str):
            yield section.value
        elif isinstance(section.value, list):
            for entry in section.value:
                label = f"`{entry.name}`" if getattr(entry, "name", "") else "Returns"
                label = f"Raises `{entry.annotation}`" if section.kind.name == "raises" else label
                yield f"- {label}: {' '.join(entry.description.split())}"
        else:
            yield f"```python\n{section.value.description}\n```"


def entry(item):
    yield f"## {item.name}"
    if item.parameters:
        yield f"```python\n{signature(item)}\n```"
    yield from prose(item)
    for name, member in item.members.items() if item.is_class else ():
        if member.docstring and not name.startswith("_"):
            shown = " ".join(signature(member).split()) if member.is_function else name
            yield f"- `.{shown}`: {member.docstring.value.splitlines()[0]}"


def page():
    blocks = [b for item in sorted(public(), key=lambda i: i.name.lower()) for b in entry(item)]
    text = HEADING
    for before, block in zip(["", *blocks], blocks, strict=False):
        text += ("\n" if before[:2] == block[:2] == "- " else "\n\n") + block
    return text + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif not PAGE.exists() or PAGE.read_text(encoding="utf-8") != page():
        sys.exit("docs/api.md is out of date. Run `make docs`.")
