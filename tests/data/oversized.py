"""Small files that state a huge size, or unpack to one. Each writer takes a path and a side."""

import gzip
import io
import struct
import zipfile
import zlib

import h5py
import numpy as np

CALIBRATION = {"spacing": 1, "frame_interval": 1}


def npy_header(shape):
    stream, about = io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, about)
    return stream.getvalue()


def npy(path, side):
    with path.open("wb") as file:  # sparse, so it takes no room
        file.truncate(file.write(npy_header((3, side, side))) + 24 * side**2)
    return {**CALIBRATION, "axis_order": "txy"}


def npz(path, side):
    np.savez_compressed(path, t=np.arange(3), x=np.arange(side), y=np.arange(side))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("u.npy", npy_header((3, side, side)))


def hdf5(path, side):
    with h5py.File(path, "w") as file:
        file.update(t=np.arange(3), x=np.arange(side), y=np.arange(side))
        file.create_dataset("u", (3, side, side), "f4", compression="gzip")


def netcdf(path, side, shape=None):
    import h5netcdf

    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict(zip("txy", shape or (3, side, side), strict=True))
        for name, size in file.dimensions.items():
            axis = file.create_variable(name, (name,), "f8", compression="gzip")
            axis[: min(len(size), 10**5)] = np.arange(min(len(size), 10**5))
        file.create_variable("u", tuple("txy"), "f4", compression="gzip")


def netcdf_line(path, side):
    """The coordinate itself is too large."""
    netcdf(path, side, (3, side**2, 1))


def zarr_store(path, side):
    import zarr

    root = zarr.open_group(path, mode="w")
    for name, size in zip("txy", (3, side, side), strict=True):
        root.create_array(name, data=np.arange(size), dimension_names=[name])
    root.create_array("u", shape=(3, side, side), dtype="f4", dimension_names=list("txy"))


def matlab(path, side):
    tags = struct.pack("<6I2i", 6, 8, 6, 0, 5, 8, side, 3 * side) + struct.pack("<2H4s", 1, 1, b"u")
    size = min(24 * side**2, 2**32 - 64)
    packed = zlib.compress(struct.pack("<2I", 14, size + 48) + tags + struct.pack("<2I", 9, size))
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"
    path.write_bytes(head + struct.pack("<2I", 15, len(packed)) + packed)


def tiff(path, side):
    import tifffile

    tile, count = zlib.compress(bytes(2048**2)), 3 * (-(-side // 2048)) ** 2
    about = {"dtype": "u1", "tile": (2048, 2048), "compression": "zlib"}
    tifffile.imwrite(
        path, iter([tile] * count), shape=(3, side, side), photometric="minisblack", **about
    )
    return CALIBRATION


def png(path, side):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = b"IHDR" + struct.pack(">2I5B", side, side, 8, 0, 0, 0, 0)
    parts = map(chunk, [header, b"IDAT" + zlib.compress(bytes(side + 1)), b"IEND"])
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(parts))
    return CALIBRATION


def gif(path, side):
    frame = b"," + struct.pack("<4HB", 0, 0, 1, 1, 0) + b"\x02\x02\x44\x01\x00"
    path.write_bytes(b"GIF89a" + struct.pack("<2H3B", side, side, 0, 0, 0) + 3 * frame + b";")
    return CALIBRATION


def gzipped_table(path, side):
    """A row for each sample of one frame, in members that are all alike."""
    member = gzip.compress(b"0,1,2\n" * 2**22)
    path.write_bytes(gzip.compress(b"t,x,u\n") + member * (side**2 // 2**22))


def parquet(path, side):
    import pyarrow as pa
    import pyarrow.parquet as pq

    rows = pa.table({name: np.zeros(2**22, np.int8) for name in ("t", "x", "y", "u")})
    with pq.ParquetWriter(path, rows.schema) as writer:
        for _ in range(9 if side > 2**14 else 7):
            writer.write_table(rows)


def vti(path, side):
    extent = f'Extent="0 {side - 1} 0 {side - 1} 0 0"'
    array = '<DataArray type="Float32" Name="u" format="binary">AAAA</DataArray>'
    piece = f"<Piece {extent}><PointData>{array}</PointData></Piece>"
    path.write_text(
        f'<VTKFile type="ImageData"><ImageData Whole{extent}>{piece}</ImageData></VTKFile>'
    )


def vtu(path, side):
    array = '<DataArray type="Float32" NumberOfComponents="3" format="binary">AAAA</DataArray>'
    piece = f'<Piece NumberOfPoints="{side**2}" NumberOfCells="0"><Points>{array}</Points></Piece>'
    path.write_text(
        f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{piece}</UnstructuredGrid></VTKFile>'
    )


def legacy_vtk(path, side):
    with path.open("w") as file:
        file.write("# vtk DataFile Version 3.0\n\nBINARY\nDATASET STRUCTURED_POINTS\n")
        file.write(f"DIMENSIONS {side} {side} 1\nPOINT_DATA {side**2}\n")
        file.write("SCALARS u unsigned_char\nLOOKUP_TABLE default\n")
        file.truncate(file.tell() + side**2)


def vtkhdf(path, side):
    with h5py.File(path, "w") as file:
        file.create_dataset("VTKHDF/PointData/u", (1, side, side), "f4", compression="gzip")


def xdmf(path, side):
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file.create_dataset("u", (side**2, 2), "f8", compression="gzip")
    item = f'<DataItem Dimensions="{side**2} 2" Format="HDF">{path.stem}.h5:/u</DataItem>'
    parts = f'<Topology Type="Edge">{item}</Topology><Geometry>{item}</Geometry>'
    path.write_text(f'<Xdmf><Grid>{parts}<Attribute Name="u">{item}</Attribute></Grid></Xdmf>')


def exodus(path, side):
    import h5netcdf

    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"num_nodes": side**2}
        file.create_variable("coordx", ("num_nodes",), "f8", compression="gzip")


WRITERS = {
    "a.npy": npy,
    "a.npz": npz,
    "a.h5": hdf5,
    "a.nc": netcdf,
    "line.nc": netcdf_line,
    "a.zarr": zarr_store,
    "a.mat": matlab,
    "a.tif": tiff,
    "a.png": png,
    "a.gif": gif,
    "a.csv.gz": gzipped_table,
    "a.parquet": parquet,
    "a.vti": vti,
    "a.vtu": vtu,
    "a.vtk": legacy_vtk,
    "a.vtkhdf": vtkhdf,
    "mesh.xdmf": xdmf,
    "a.e": exodus,
}
