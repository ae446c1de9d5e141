"""Decode one .vtu file. meshio refuses the version that DOLFINx writes, and VTK is very large."""

import base64
import codecs
import lzma
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from vsi_fenicsx.core.errors import InputError
from vsi_fenicsx.data.limits import check_held, check_size

_DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class VtuFile:
    """The pieces of a file, whose arrays may be text, base64 or raw, and compressed."""

    def __init__(self, path: Path) -> None:
        check_held(path.stat().st_size, str(path))
        self._path, content = path, path.read_bytes()
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            content = re.sub(r"^<\?xml.*?>", "", content.decode("utf-16")).encode()
        self._appended, self._raw = b"", False
        if tail := re.search(rb"<AppendedData([^>]*)>\s*_", content):  # raw bytes are not XML
            self._appended, self._raw = content[tail.end() :], b"raw" in tail[1]
            content = content[: tail.start()] + b"</VTKFile>"
        self.root = fromstring(content)
        self.pieces = self.root.findall("UnstructuredGrid/Piece")
        if not self.pieces:
            raise InputError(f"{path} is not an unstructured grid. Save the series as .vtu files.")
        for piece in self.pieces:
            check_size(1, [int(piece.attrib["NumberOfPoints"])], 1, str(path))

    def array(self, item: Element) -> Any:
        """The values of a DataArray, with a column for each component."""
        dtype = self._dtype(item.attrib["type"])
        if item.get("format", "ascii") == "ascii":
            values = np.array((item.text or "").split(), dtype=dtype)
        elif item.get("format") == "binary":
            encoded = "".join((item.text or "").split()).encode()
            values = np.frombuffer(self._unpack(encoded, 0, raw=False), dtype)
        else:
            start = int(item.attrib["offset"])
            values = np.frombuffer(self._unpack(self._appended, start, raw=self._raw), dtype)
        return values.reshape(-1, int(item.get("NumberOfComponents") or 1))

    def _dtype(self, name: str) -> np.dtype:
        big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if big else "<")

    def _unpack(self, data: bytes, start: int, *, raw: bool) -> bytes:
        """A header of sizes comes first. In base64, it may be padded apart from the values."""
        word = self._dtype(self.root.get("header_type", "UInt32"))

        def take(size: int) -> bytes:
            if raw:
                return data[start : start + size]
            text = data[start : start + 4 * (size // 3 + 2)]
            runs = re.findall(rb"[A-Za-z0-9+/]+=*", text)
            return b"".join(base64.b64decode(run[: len(run) // 4 * 4]) for run in runs)[:size]

        first = int(np.frombuffer(take(word.itemsize), word)[0])
        if not (compressor := self.root.get("compressor")):
            return take(word.itemsize + first)[word.itemsize :]
        if compressor not in _DECOMPRESSORS:
            raise InputError(f"{self._path} is packed by {compressor}. Save it with ZLib.")
        header = (3 + first) * word.itemsize
        _, block_size, _, *sizes = np.frombuffer(take(header), word).tolist()
        check_held(first * block_size, str(self._path))
        packed, ends = take(header + sum(sizes)), np.cumsum([header, *sizes])
        return b"".join(
            _DECOMPRESSORS[compressor]().decompress(packed[begin:end], max(block_size, 1))
            for begin, end in zip(ends[:-1], ends[1:], strict=True)
        )
