"""Have VTK read a file: check the sizes that it states first, and stop on any complaint."""

import codecs
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import parse

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.extras import optional
from vsi_fenicsx.data.limits import check_held, check_size
from vsi_fenicsx.data.stored import beside

_XML_KINDS = {
    "u": "UnstructuredGrid",
    "p": "PolyData",
    "i": "ImageData",
    "r": "RectilinearGrid",
    "s": "StructuredGrid",
}
_HEAD_BYTES = 2**16
_COPIES = 3  # in VTK, in NumPy, and as float64


def vtk(module: str, source: object) -> Any:
    """One of VTK's modules, such as IOXML."""
    return optional(f"vtkmodules.vtk{module}", source)


def read_pieces(path: Path, step: int) -> list[Any]:
    """The data sets in a file. Those of a parallel grid come joined."""
    suffix = path.suffix.lower()
    check_held(path.stat().st_size * (suffix != ".vtkhdf"), str(path))
    if suffix in (".pvtu", ".pvtp"):
        sources = [item.attrib["Source"] for item in parse(path).iter("Piece")]
        return [piece for name in sources for piece in read_pieces(beside(path, name), 0)]
    if suffix == ".vtk":
        make = _legacy_reader
    elif suffix == ".vtkhdf":
        make = _hdf_reader
        if not step:  # a series may list such files
            hdf_times(path)
    elif re.fullmatch(r"\.p?vt[upirs]", suffix):
        make = _xml_reader
    else:
        raise InputError(f"{path} is not one VTK data set. Merge its blocks, and save it as .vtu.")
    with _strictly(path):
        reader = make(path)
    with _strictly(path):
        if step:
            reader.SetStep(step)
        reader.Update()
    data = reader.GetOutputDataObject(0)
    if data and data.IsA("vtkPartitionedDataSet"):
        return [data.GetPartition(i) for i in range(data.GetNumberOfPartitions())]
    if not data or not data.IsA("vtkDataSet"):
        raise InputError(f"{path} is not one VTK data set. Merge its blocks, and save it as .vtu.")
    if make is _xml_reader:
        _check_text(path, data)
    return [data]


def _check_text(path: Path, data: Any) -> None:
    """VTK ignores surplus values, and takes Fortran's 1.0-100 for two."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not re.search(rb"""format=["']ascii""", head) or b"appended" in head:
        return
    pieces = parse(path).findall("*/Piece")
    for piece, place in product(pieces, ("PointData", "CellData")):
        for item in piece.iterfind(f"{place}/DataArray[@format='ascii']"):
            count = np.array((item.text or "").split(), dtype=float).size
            array = getattr(data, f"Get{place}")().GetArray(item.get("Name", ""))
            if array and len(pieces) == 1 and count != array.GetNumberOfValues():
                raise ValueError(f"{array.GetName()} has {count} values, too many for its mesh")


@contextmanager
def _strictly(path: Path) -> Iterator[None]:
    """VTK only prints what goes wrong, and delivers the part that it could read."""
    core = vtk("CommonCore", path)
    window, usual = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    verbosity, shown = (
        core.vtkLogger.GetCurrentVerbosityCutoff(),
        core.vtkObject.GetGlobalWarningDisplay(),
    )
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkObject.GlobalWarningDisplayOn()
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(usual)
        core.vtkLogger.SetStderrVerbosity(verbosity)
        core.vtkObject.SetGlobalWarningDisplay(shown)
    if complaint := window.GetOutput():
        text = complaint if isinstance(complaint, str) else complaint.decode(errors="replace")
        raise ValueError(re.sub(r"^.*\n(\w+ \(0x\w+\): )?", "", text.strip()).partition("\n")[0])


def _xml_reader(path: Path) -> Any:
    suffix = path.suffix.lower()
    parallel = suffix.startswith(".p")
    reader = getattr(vtk("IOXML", path), f"vtkXML{'P' * parallel}{_XML_KINDS[suffix[-1]]}Reader")()
    with path.open("rb") as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    if wide:  # as Windows' editors save text
        reader.ReadFromInputStringOn()
        reader.SetInputString(re.sub(r"^<\?xml.*?>", "", path.read_text("utf-16")))
    else:
        reader.SetFileName(str(path))
    if parallel:  # VTK would leave a missing piece's values unset
        for item in parse(path).iter("Piece"):
            beside(path, item.attrib["Source"])
    reader.UpdateInformation()
    if (parser := reader.GetXMLParser()) and (root := parser.GetRootElement()):
        check_held(_xml_bytes(root, {}, path), str(path), copies=_COPIES)
    return reader


def _xml_bytes(element: Any, counts: Mapping[str, int], path: Path) -> int:
    """What the arrays below an element unpack to, from the sizes that it and those above state."""
    get, counts = element.GetAttribute, dict(counts)
    if extent := get("Extent") or get("WholeExtent"):
        ends = list(map(int, extent.split()))
        shape = [high - low + 1 for low, high in zip(ends[::2], ends[1::2], strict=True)]
        check_size(1, shape, 1, str(path))
        counts = dict.fromkeys(("Points", "PointData", "CellData"), prod(shape))
    elif points := get("NumberOfPoints"):
        cells = int(get("NumberOfCells") or get("NumberOfPolys") or 0)
        check_size(1, [max(int(points), cells)], 1, str(path))
        counts = {"Points": int(points), "PointData": int(points)}
        counts |= {"CellData": cells, "Cells": 3 * cells, "Polys": 3 * cells}
    if element.GetName().endswith("DataArray"):
        rows = counts.get(re.sub("^P(?=[A-Z])", "", element.GetParent().GetName()), 0)
        bits = int(re.sub(r"\D", "", get("type") or "") or 64)
        return int(get("NumberOfTuples") or rows) * int(get("NumberOfComponents") or 1) * bits // 8
    inner = map(element.GetNestedElement, range(element.GetNumberOfNestedElements()))
    return sum(_xml_bytes(each, counts, path) for each in inner)


def _legacy_reader(path: Path) -> Any:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if stated := re.search(rb"(?im)^\s*(?:DIMENSIONS|POINTS)((?:[ \t]+\d+)+)", head):
        shape = list(map(int, stated[1].split()))
        check_size(1, shape, 1, str(path))
        if prod(shape) > 8 * path.stat().st_size:
            raise EOFError("it ends early")
    reader = vtk("IOLegacy", path).vtkDataSetReader()
    if re.search(rb"(?im)^\s*ASCII\s*$", head):
        # VTK fills an array with zeros, in silence, if the file ends inside a number.
        reader.ReadFromInputStringOn()
        reader.SetInputString(path.read_text("ascii", errors="ignore") + "\n")
    else:
        reader.SetFileName(str(path))
    for kind in ("Scalars", "ColorScalars", "Vectors", "Tensors", "Fields"):
        getattr(reader, f"ReadAll{kind}On")()
    return reader


def hdf_times(path: Path) -> list[float | None]:
    """The times of a VTKHDF file's steps, once its sizes are checked."""
    from vsi_fenicsx.data.formats.hdf5 import datasets, open_file

    with open_file(path) as file:
        root = file["VTKHDF"]
        count = root["Steps/Values"].size if "Steps" in root else 1
        check_size(count, (), 1, str(path))
        arrays = datasets(root)
        largest = max((data.size for name, data in arrays.items() if "Data/" in name), default=0)
        check_size(1, [largest // max(count, 1)], 1, str(path))
        # The mesh is stored once if it is fixed, and the values once for each step.
        meshes = root["NumberOfPoints"].size if "NumberOfPoints" in root else 1
        shares = {name: count if "Data/" in name else min(meshes, count) for name in arrays}
        size = sum(data.nbytes / max(shares[name], 1) for name, data in arrays.items())
        check_held(size, str(path), copies=_COPIES)
        return root["Steps/Values"][:].tolist() if "Steps" in root else [None]


def _hdf_reader(path: Path) -> Any:
    reader = vtk("IOHDF", path).vtkHDFReader()
    reader.SetFileName(str(path))
    return reader
