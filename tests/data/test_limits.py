"""Oversized input, too little memory, and libraries that are missing."""

import sys
import tomllib
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from data.oversized import WRITERS

import vsi_fenicsx as vsi
from vsi_fenicsx.data import extras, limits


@pytest.mark.parametrize("name", WRITERS)
def test_oversized_files_are_refused_from_their_headers(tmp_path, name):
    options = WRITERS[name](tmp_path / name, 30_000) or {}
    tracemalloc.start()
    try:
        with pytest.raises(vsi.InputError, match="the limit"):
            vsi.load(tmp_path / name, **options)
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", sorted(set(WRITERS) - {"a.csv.gz"}))
def test_a_file_under_the_limits_says_what_memory_it_needs(tmp_path, monkeypatch, name):
    options = WRITERS[name](tmp_path / name, 13_000) or {}
    monkeypatch.setattr(limits, "free_memory", lambda: 2**30)
    with pytest.raises(vsi.InputError, match=r"needs about \d+\.\d+ GiB.*1.00 GiB is free"):
        vsi.load(tmp_path / name, **options)


def test_identification_that_outgrows_the_memory_says_so(monkeypatch):
    x = np.arange(300.0)
    data = {"t": x[:3], "x": x, "y": x, "u": np.sin(np.arange(3 * 300**2.0)).reshape(3, 300, 300)}
    monkeypatch.setattr(limits, "free_memory", lambda: 2**20)
    with pytest.raises(vsi.InputError, match="published method needs about 0.03 GiB"):
        vsi.identify(data, method="paper")
    monkeypatch.setattr("vsi_fenicsx.fitting.require_varying_fields", lambda _: np.empty(2**50))
    with pytest.raises(vsi.InputError, match="needs more memory .* a further 8.00 PiB"):
        vsi.identify(data)


def test_a_cap_on_memory_is_seen(run_python):
    script = """
import resource
from vsi_fenicsx.data.limits import free_memory
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
print(free_memory())"""
    assert 0 < float(run_python("-c", script).stdout) < 2**31


@pytest.mark.parametrize(
    ("name", "module", "need"),
    [
        ("a.vtk", "vtkmodules", "vtk"),
        ("a.bp", "adios2", "adios2"),
        ("a.avi", "av", "av"),
        ("a.parquet", "pyarrow", "pyarrow"),
        ("a.zarr", "zarr", "zarr"),
    ],
)
def test_a_missing_extra_gets_its_command(tmp_path, monkeypatch, name, module, need):
    (tmp_path / name).write_bytes(np.ones(9))
    for loaded in [module, *(key for key in sys.modules if key.startswith(f"{module}."))]:
        monkeypatch.setitem(sys.modules, loaded, None)
    with pytest.raises(ImportError, match=f'python.* -m pip install "{need}>='):
        vsi.load(tmp_path / name)


def test_the_commands_install_what_the_project_declares():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert sorted(extras.REQUIREMENTS.values()) == project["optional-dependencies"]["formats"]
