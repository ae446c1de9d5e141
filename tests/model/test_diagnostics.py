import ast
import re

import numpy as np
from conftest import ROOT

import vsi_fenicsx as vsi
from vsi_fenicsx.model import diagnostics


def codes_in_the_source():
    for path in (ROOT / "vsi_fenicsx").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if getattr(getattr(node, "func", None), "id", "").lower() == "diagnostic":
                code = node.args[0]
                if isinstance(code, ast.Constant):
                    yield code.value
                elif code.id != "code":
                    yield getattr(diagnostics, code.id)


def test_the_docs_list_exactly_the_codes_in_use():
    listed = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs" / "diagnostics.md").read_text(), re.M)
    assert sorted(listed) == sorted(set(codes_in_the_source()))


def test_diagnostics_match_the_warnings_and_survive_the_file(tmp_path):
    t, x = np.linspace(0, 1, 21), np.linspace(0, 1, 41)
    u = sum(np.exp(0.02 * (n * np.pi) ** 2 * t[:, None]) * np.cos(n * np.pi * x) for n in (1, 2, 3))
    result = vsi.identify({"t": t, "x": x, "u": u}, terms="lap(u)", window=(0, np.inf))
    (found,) = result.diagnostics
    assert (found.code, found.field, found.terms) == ("ill-posed", "u", ("lap(u)",))
    assert result.warnings == (found.message,)
    result.save(tmp_path / "result.json")
    loaded = vsi.load_result(tmp_path / "result.json")
    assert (loaded.diagnostics, loaded.request) == (result.diagnostics, result.request)
