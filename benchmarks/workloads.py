"""Large data sets for the speed benchmarks, and whole-process timing of `vsi identify`."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import rods
import spectral
from scipy import fft

import vsi_fenicsx as vsi
from vsi_fenicsx.core.atomic import replacing

HERE = Path(__file__).resolve().parent
MPIRUN = str(Path(sys.executable).with_name("mpirun"))
RELEASE = "ad3c9b9"
MODEL1 = vsi.benchmark_model("model1")
ALLEN_CAHN = {"u": {"lap(u)": 0.5, "u": 1, "u^3": -1}}


def model1(folder, points, frames, suffix=".h5"):
    """Model 1 with 1 % noise."""
    path = folder / f"model1_{points}x{frames}{suffix}"
    if not path.exists():
        _write(path, spectral.schnakenberg(times=np.linspace(10, 20, frames))[0], points)
    return path


def thin_series(folder, frames=4000, points=12):
    """A long log of a few sensors on a rod that is heated in turns, with 0.2 % noise."""
    path = folder / f"sensors_{frames}x{points}.npz"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        vsi.save(rods.sensors(points, 0, frames)[0], path)
    return path


def allen_cahn_3d(folder, points):
    """20 frames with 1 % noise."""
    path = folder / f"allen_cahn_{points}.h5"
    if not path.exists():
        data = spectral.allen_cahn(points=41, width=0.5, dim=3, size=16)[0]
        fields = {"u": np.array([data.read("u", i) for i in range(2, 41, 2)])}
        axes = dict(zip("xyz", data.axes, strict=True))
        _write(path, vsi.from_arrays(t=data.times[2::2], **axes, fields=fields), points)
    return path


def _write(path, data, points):
    """Sample the solver's cosine series on a finer grid, and add noise."""
    count, rng = len(data.axes[0]), np.random.default_rng(0)
    weights = np.r_[0.5, np.ones(count - 2), 0.5] / (count - 1)
    waves = np.cos(np.pi * np.outer(np.linspace(0, 1, points), np.arange(count))) * weights
    resample = waves @ fft.dct(np.eye(count), 1, axis=0)
    axes = dict.fromkeys("xyz"[: data.dim], np.linspace(0, data.axes[0][-1], points))

    def frames(name):
        spread = np.std([data.read(name, i) for i in range(len(data.times))])
        for i in range(len(data.times)):
            u = data.read(name, i)
            for _ in range(data.dim):
                u = np.tensordot(u, resample, (0, 1))
            yield u + 0.01 * spread * rng.standard_normal(u.shape)

    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as scratch:
        if path.suffix == ".npz":
            np.savez(scratch, t=data.times, **axes, **{n: list(frames(n)) for n in data.names})
            return
        with h5py.File(scratch, "w") as file:
            file.update({"t": data.times, **axes})
            for name in data.names:
                field = file.create_dataset(name, (len(data.times), *[points] * data.dim), "f4")
                for i, u in enumerate(frames(name)):
                    field[i] = u


def unpacked_release(folder):
    """The released commit, from this clone's history, in a new folder within `folder`."""
    (source := Path(folder, RELEASE)).mkdir()
    archive = subprocess.check_output(["git", "-C", HERE.parent, "archive", RELEASE])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    return source


def measure(command, env=None):
    """Wall seconds, summed peak MB, and coefficients of a run that reports as metered.py does."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run(
            [*map(str, command), folder],
            env={**os.environ, "VSI_QUIET": "1", **(env or {})},
            check=True,
            stdout=subprocess.DEVNULL,
        )
        seconds = time.perf_counter() - start
        memory = sum(int(path.read_text()) for path in Path(folder).glob("*.kb")) / 1024
        equations = json.loads(Path(folder, "result.json").read_text())["equations"]
    found = {f: {n: t["coefficient"] for n, t in e["terms"].items()} for f, e in equations.items()}
    return seconds, memory, found


def identify_command(path, ranks=2):
    """`vsi identify` with its defaults, for `measure`."""
    return [MPIRUN, "-n", ranks, sys.executable, HERE / "metered.py", path]


def worst_error(found, truth):
    """The worst relative error as text, or "wrong terms"."""
    if any(set(found[field]) != set(terms) for field, terms in truth.items()):
        return "wrong terms"
    errors = [abs(found[f][n] / value - 1) for f in truth for n, value in truth[f].items()]
    return f"{100 * max(errors):.2g} %"
