"""Identify from 30 of 41 noisy frames, and forecast the other 11, against "nothing changes"."""

import argparse
from pathlib import Path

import numpy as np

import vsi_fenicsx as vsi

START = 29


def ratio(predicted, frames):
    """The forecast's error over that of "nothing changes"."""
    later = frames[START + 1 :]
    return np.linalg.norm(predicted[1:] - later) / np.linalg.norm(frames[START] - later)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="clean model1.npz to model4.npz")
    parser.add_argument("--noise", type=float, default=0.01, help="share of each field's spread")
    options = parser.parse_args()
    for path in options.files:
        data, rng = vsi.load(path), np.random.default_rng(0)
        frames = range(len(data.times))
        clean = {name: np.array([data.read(name, i) for i in frames]) for name in data.names}
        noisy = {n: rng.normal(u, options.noise * u.std()) for n, u in clean.items()}
        measured = vsi.GridSnapshots(times=data.times, axes=data.axes, fields=noisy)
        found = vsi.identify(measured, window=data.times[[0, START]])
        for name, u in vsi.forecast(found, measured, start_frame=START).fields.items():
            vsi.print(
                f"{path.stem} {name}: {ratio(u, clean[name]):.3f} against the clean frames, "
                f"{ratio(u, noisy[name]):.3f} against the noisy ones"
            )


if __name__ == "__main__":
    main()
