"""Fail unless requirements.lock pins all that pyproject.toml needs. Run inside `.venv`."""

import re
import sys
import tomllib
from importlib.metadata import requires
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


def faults(project: dict, lock: str) -> list[str]:
    """What is wrong with the lock. Needs of the pinned packages are read from their metadata."""
    pins, found = {}, []
    for line in lock.splitlines():
        if pin := re.fullmatch(r"([\w.-]+)==([\w.]+)", line):
            pins[canonicalize_name(pin[1])] = pin[2]
        elif "://" in line or not line.startswith("#"):
            found.append(f"{line!r} is not name==version")
    extras = project.get("optional-dependencies", {}).values()
    waiting = [Requirement(text) for group in (project["dependencies"], *extras) for text in group]
    seen = set()
    while waiting:
        need = waiting.pop()
        version = pins.get(canonicalize_name(need.name))
        if version is None or not need.specifier.contains(version, prereleases=True):
            found.append(f"{need} is needed, but the lock has {version or 'none'}")
        elif need not in seen:
            seen.add(need)
            for other in map(Requirement, requires(need.name) or ()):
                asked = ({"extra": extra} for extra in ("", *need.extras))
                if other.marker is None or any(map(other.marker.evaluate, asked)):
                    waiting.append(other)
    return found


if __name__ == "__main__":
    declared = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    if problems := faults(declared, Path("requirements.lock").read_text()):
        sys.exit("\n".join([*problems, "requirements.lock is out of date: run `make lock`."]))
    print("requirements.lock satisfies pyproject.toml")
