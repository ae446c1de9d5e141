"""The cases with a known answer, from a folder of independent solvers and public data.

The folder holds `cases/`, whose scripts write data for any seed, and `data/`. Files are written
once, and kept.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import paper_study

import vsi_fenicsx as vsi

FILMED = ("gray-scott", "swift-hohenberg", "fitzhugh-nagumo", "porous-fisher")
REPORTED = ("sudden_wall", "damped_string", "barely_moving", "mostly_zeros", "twenty_stations")
REPORTED += ("frap_plain", "frap_fading")


@dataclass(frozen=True)
class Case:
    """`write` gives the data's path. An answer is right if it is within `tolerance`.

    Attributes:
        truth: Terms by field, or else parameters and functions by name.
        allowed: Further terms that a measured series may have.
    """

    name: str
    write: Callable[[], Path]
    truth: dict
    flags: tuple[str, ...] = ()
    tolerance: float = 0.1
    allowed: tuple[str, ...] = ()


class Cases:
    """Each method yields one group's cases for a seed."""

    def __init__(self, source, folder):
        self.public = source / "data" / "public"
        self.reference_models = source / "data" / "reference"
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        sys.dont_write_bytecode = True
        sys.path.append(str(source / "cases"))
        self.systems = import_module("systems")

    def _kept(self, name, write):
        path = self.folder / f"{name}.npz"
        if not path.exists():
            write(scratch := path.with_suffix(".part.npz"))
            scratch.rename(path)
        return path

    def _listed(self, name, seed, write):
        folder = self.folder / f"{name}-{seed}"
        if not (folder / "cases.json").exists():
            write(folder, seed)
        entries = json.loads((folder / "cases.json").read_text())
        if isinstance(entries, list):
            entries = {entry["case"]: entry for entry in reversed(entries)}
        for key, entry in entries.items():
            yield Case(key, partial(folder.joinpath, entry["path"]), entry["truth"], entry["flags"])

    def views(self, seed):
        views = import_module("small_views")
        return self._listed("views", seed, partial(views.write, cases=views.CASES))

    def bench(self, seed):
        return self._listed("bench", seed, import_module("bench_top").write)

    def reported(self, seed):
        cases = self._listed("reported", seed, import_module("reported").main)
        return (case for case in cases if case.name in REPORTED)

    def sensors(self, seed):
        write = partial(import_module("studies").write, names=["logged-bar", "logged-fin"])
        for case in self._listed("sensors", seed, write):
            yield replace(case, truth={"u": case.truth["terms"]}, tolerance=0.05)

    def _system(self, name, seed, level, fault="white"):
        system = self.systems.SYSTEMS[name]

        def solve(path):
            times, x, fields = self.systems.solve(system, seed)
            np.savez(path, times=times, x=x, fields=fields)

        def film(path):
            clean = np.load(self._kept(f"{name}-{seed}", solve))
            fields = self.systems.camera(fault, clean["fields"], level, seed)
            self.systems.save(path, system, clean["times"], clean["x"], fields)

        label = f"{name}-{level:g}" if fault == "white" else f"{name}-{fault}"
        write = partial(self._kept, f"{label}-{seed}", film)
        return Case(label, write, system.truth, system.flags)

    def textbook(self, seed):
        return (self._system(n, seed, p) for n in self.systems.PLAIN for p in (0, 0.02, 0.1))

    def wider(self, seed):
        return (self._system(n, seed, p) for n in self.systems.WIDER for p in (0.02, 0.1))

    def functions(self, seed):
        return (self._system(n, seed, p) for n in self.systems.UNKNOWN for p in (0.02, 0.1))

    def camera(self, seed):
        return (self._system(n, seed, 0.02, f) for n in FILMED for f in self.systems.FAULTS)

    def _noisy(self, name, load, level, seed):
        def write(path):
            vsi.save(vsi.add_noise(load(), relative=level, seed=seed), path)

        return partial(self._kept, f"{name}-{level:g}-{seed}", write)

    def reference(self, seed):
        truths = json.loads((self.reference_models / "truth.json").read_text())
        for name in ("model1", "model2", "model3", "model4"):
            load = partial(vsi.load, self.reference_models / f"{name}.npz")
            for level in (0, 0.01, 0.1):
                yield Case(f"{name}-{level:g}", self._noisy(name, load, level, seed), truths[name])

    def pde_find(self, seed):
        laws = {"burgers": {"lap(u)": 0.1}, "kuramoto_sivashinsky": {"lap(u)": -1, "bilap(u)": -1}}
        for (name, law), array in zip(laws.items(), ("usol", "uu"), strict=True):
            load = partial(vsi.load, self.public / f"{name}.mat", fields=f"u={array}")
            for level in (0, 0.01, 0.1, 0.2, 0.5):
                write = self._noisy(name, load, level, seed)
                yield Case(f"{name}-{level:g}", write, {"u": {"dx(u^2)": -0.5, **law}}, (), 0.25)

    def measured(self, _):
        def case(name, truth, tolerance, allowed=()):
            path = partial(self.public.joinpath, f"{name}.npz")
            return Case(name, path, truth, (), tolerance, allowed)

        yield case("dye_electrophoresis", {"u": {"lap(u)": 9.3, "dx(u)": -2.86}}, 0.12)
        yield case("beads", {"u": {"lap(u)": 0.42, "dx(u)": -0.58}}, 0.12)
        for name, known in (("frap_popc_b1", 1.46), ("frap_popc_b2", 1.69)):
            yield case(name, {"intensity": {"lap(intensity)": known}}, 0.15, ("1", "intensity"))

    def paper(self, seed):
        study = SimpleNamespace(folder=self.folder, cells=400, seed=seed)

        def write(number, factor, sigma, path):
            vsi.save(paper_study.sampled(study, number, factor, sigma), path)

        for number, noise in paper_study.SIGMA.items():
            for sigma in (0, noise):
                for factor in paper_study.FACTORS:
                    name = f"model{number}-{400 // factor}-{sigma:g}"
                    made = partial(write, number, factor, sigma)
                    kept = partial(self._kept, f"study-{name}-{seed}", made)
                    yield Case(name, kept, vsi.benchmark_model(f"model{number}"))


GROUPS = ("views", "measured", "pde_find", "bench", "reported", "reference", "textbook", "wider")
GROUPS += ("functions", "camera", "paper", "sensors")


@cache
def cases_in(source, folder):
    """The cases of the folder `source`, which keep their files in `folder`."""
    return Cases(source, folder)
