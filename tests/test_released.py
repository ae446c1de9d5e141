"""What a release offered still works. `python tests/test_released.py` prints today's surface."""

import hashlib
import inspect
import json
import pickle
import subprocess
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

import vsi_fenicsx as vsi
from vsi_fenicsx import cli

ROOT = Path(vsi.__file__).parents[1]
SAMPLES = Path(__file__).parent / "samples"
# Defaults that now start as they did, and go on only where that does not explain the data.
WIDENED = [("identify", "library")]


def parameters(function):
    """Each parameter's name, whether it may be given by position, and its default."""
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind <= p.VAR_POSITIONAL, None if p.default is p.empty else repr(p.default)]
        for p in listed
        if p.kind != p.VAR_KEYWORD
    ]


def surface():
    calls, members = {}, {}
    for name in (name for name in dir(vsi) if not name.startswith("_")):
        item = getattr(vsi, name)
        if not (inspect.isclass(item) and issubclass(item, Exception)):
            calls[name] = parameters(item)
        members[name] = [item.__module__]
        for key in dir(item) if inspect.isclass(item) else ():
            members[name] += [key] * (not key.startswith("_"))
            if not key.startswith("_") and inspect.isfunction(getattr(item, key)):
                calls[f"{name}.{key}"] = parameters(getattr(item, key))
    commands = cli._parser()._subparsers._group_actions[0].choices
    flags = {name: sorted(parser._option_string_actions) for name, parser in commands.items()}
    demos = sorted((ROOT / "demos").rglob("*.py"))
    digests = {p.relative_to(ROOT).as_posix(): digest(p) for p in demos}
    return {"calls": calls, "members": members, "flags": flags, "demos": digests}


def digest(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


@pytest.fixture(params=sorted(SAMPLES.glob("released_*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_call_takes_its_released_arguments(released):
    for name, before in released["calls"].items():
        now = surface_once()["calls"][name]
        by_position = [p[0] for p in before if p[1]]
        assert [p[0] for p in now if p[1]][: len(by_position)] == by_position, name
        defaults = {p[0]: p[2] for p in now}
        for key, _, default in before:
            assert key in defaults, (name, key)
            assert default in (None, defaults[key]) or (name, key) in WIDENED, (name, key)
        added = set(defaults) - {p[0] for p in before}
        assert all(defaults[key] is not None for key in added), name


def test_every_name_is_still_in_its_module_with_its_members(released):
    for name, (module, *members) in released["members"].items():
        assert getattr(import_module(module), name) is getattr(vsi, name)
        assert set(members) <= set(dir(getattr(vsi, name))), name


def test_every_flag_is_still_there(released):
    for command, flags in released["flags"].items():
        assert set(flags) <= set(surface_once()["flags"][command])


def test_every_released_demo_is_still_run_unchanged(released):
    # To edit a released demo, first copy it to tests/samples/demos, which test_demos also runs.
    for name, wanted in released["demos"].items():
        assert wanted in [digest(p) for p in (ROOT / name, SAMPLES / name) if p.exists()], name


def test_a_pickle_of_a_released_class_finds_it():
    assert pickle.loads(b"cvsi_fenicsx.result\nResult\n.") is vsi.Result


def test_results_made_the_released_way_keep_their_meaning():
    settings = {"noise": {"u": 0.5}, "periods": [2, None], "method": "paper"}
    result = vsi.Result({}, ("Careful.",), settings=settings)
    assert (result.noise, result.periods, result.method) == ({"u": 0.5}, (2.0, None), "paper")
    assert result.diagnostics == (vsi.Diagnostic("unclassified", "Careful."),)


@pytest.mark.slow
def test_a_type_checker_sees_the_public_names(tmp_path):
    script = tmp_path / "user.py"
    script.write_text("import vsi_fenicsx as vsi\nx: int = vsi.identify('a.npz', refin=True)\n")
    command = [sys.executable, "-m", "mypy", str(script)]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert 'did you mean "refine"' in found and 'has type "Result"' in found


surface_once = cache(surface)

if __name__ == "__main__":
    print(json.dumps(surface(), separators=(",", ":")).replace("]],", "]],\n"))
