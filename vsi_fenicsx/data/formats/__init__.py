"""One reader for each format, and which files and options it takes."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from vsi_fenicsx.core.errors import InputError


@dataclass(frozen=True)
class Format:
    """A module here with `read(path, options)`, or for a `solver`'s `contents(path, notes)`."""

    family: str
    module: str
    suffixes: str
    options: str

    @property
    def solver(self) -> bool:
        """Whether it holds meshes."""
        return self.family == "solvers"

    def reader(self) -> Any:
        """The module."""
        return import_module(f"{__name__}.{self.module}")


IMAGES = "fields axis_order spacing frame_interval missing"
ARRAYS = f"{IMAGES} time coords"
TABLES = "fields time coords missing where group average decimal spacing frame_interval"
TABLES += " positions sensors"
_MESHES = "fields facet_tags tag_names frame_interval"
_TEXT = ".csv .tsv .txt .dat .csv.gz .tsv.gz .txt.gz .dat.gz"
_VTK = ".pvd .series .vtu .vti .vtr .vts .vtp .pvtu .pvtp .pvti .pvtr .pvts .vtk .vtkhdf"
FORMATS = (
    Format("arrays", "npz", ".npz", ARRAYS),
    Format("arrays", "npy", ".npy", IMAGES),
    Format("arrays", "matlab", ".mat", ARRAYS),
    Format("arrays", "hdf5", ".h5 .hdf5 .hdf", f"{ARRAYS} group"),
    Format("arrays", "netcdf", ".nc .nc4 .cdf", f"{ARRAYS} group"),
    Format("arrays", "zarr", ".zarr", f"{ARRAYS} group"),
    Format("tables", "delimited", _TEXT, f"{TABLES} encoding delimiter axis_order"),
    Format("tables", "xlsx", ".xlsx .xlsm", f"{TABLES} sheet"),
    Format("tables", "parquet", ".parquet .pq", TABLES),
    Format("images", "tiff", ".tif .tiff", IMAGES),
    Format("images", "picture", ".png .gif .bmp .jpg .jpeg", IMAGES),
    Format("images", "movie", ".avi .mp4 .mov .mkv .webm", IMAGES),
    Format("solvers", "xdmf", ".xdmf .xmf", _MESHES),
    Format("solvers", "exodus", ".e .exo .ex2 .exii", _MESHES),
    Format("solvers", "vtk", _VTK, f"{_MESHES} spacing"),
    Format("solvers", "vtx", ".bp", _MESHES),
)
_FOLDERS = ("zarr", "vtx")


def known_format(path: Path) -> Format | None:
    """The format that a name ends in. A folder has one only if it is a store."""
    name, folder = path.name.lower(), path.is_dir()
    if folder and any((path / mark).exists() for mark in ("zarr.json", ".zgroup")):
        name = ".zarr"
    fitting = (kind for kind in FORMATS if name.endswith(tuple(kind.suffixes.split())))
    return next((kind for kind in fitting if not folder or kind.module in _FOLDERS), None)


def format_of(path: Path) -> Format:
    """The format of a file that can be read."""
    from vsi_fenicsx.data.frames import reading  # which loads NumPy, and --help lists FORMATS

    with reading(path):
        if not path.exists():
            raise InputError(f"No such file: {path}. Check the name and the folder.")
        kind = known_format(path)
        if not path.is_file() and not (kind and path.is_dir()):
            raise InputError(f"{path} is not a file. Name a data file.")
        if path.is_file() and path.stat().st_size == 0:
            raise InputError(f"{path} is empty. Copy or export it again.")
    if not kind:
        known = " ".join(kind.suffixes for kind in FORMATS)
        raise InputError(f"The extension of {path} names no known format. Use one of {known}.")
    return kind
