"""A field that tells every sample of a small grid from the others, and fits in a byte."""

import numpy as np

T, X, Y = 0.5 * np.arange(4), 2.0 * np.arange(6), 4.0 * np.arange(5)
STACK = (1 + np.arange(120).reshape(4, 5, 6) * 2).astype(np.uint8)  # (t, y, x)
STEPS = {"spacing": (2, 4), "frame_interval": 0.5}


def assert_stack(data, expected=STACK, times=T, name=None, axes=(X, Y), atol=0):
    np.testing.assert_allclose(data.times, times, atol=1e-12)
    for found, wanted in zip(data.axes, axes, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12)
    (name,) = [name] if name else data.names
    found = [data.read(name, frame).T for frame in range(len(data.times))]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=atol)


def long_table():
    import pandas

    t, y, x = (each.ravel() for each in np.meshgrid(T, Y, X, indexing="ij"))
    return pandas.DataFrame({"t": t, "x": x, "y": y, "u": STACK.ravel().astype(float)})
