"""Telling what kind of file another program has written, so that a message can name it."""

import re

from pkn.files.text import FilePath, detect_encoding, open_bytes

# Patterns for the start of a file, as bytes and as text.
_BINARY = {
    rb"II[*+]\0|MM\0[*+]": "a TIFF or GeoTIFF image",
    rb"CDF[\1\2\5]": "a netCDF file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x93NUMPY": "a single NumPy array (.npy)",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"%PDF": "a PDF document",
    rb"\0\0\x27\x0a": "an ESRI shapefile",
    rb"DSBB|DSRB": "a binary Surfer grid",
    rb"LASF": "a LAS point cloud",
    rb"SQLite format 3": "a GeoPackage or other SQLite database",
    rb"\xd0\xcf\x11\xe0|PK.*(?:\[Content_Types\]\.xml|xl/|docProps/|opendocument)": "a spreadsheet or office document",
    rb"\x80[\2-\5]": "a Python pickle",
    rb"\x84\x83\x82\x81": "an Open Mining Format (OMF) file",
    rb"\xc3\x40?[\x40\xf0]\xf1|C 1 ": "a SEG-Y file",
}
_TEXT = {
    r"# vtk DataFile|(?:<\?xml[^>]*>\s*)?<VTKFile": "a VTK file",
    r"\$MeshFormat": "a Gmsh mesh",
    r"GOCAD ": "a GOCAD file",
    r"DSAA\s": "a Surfer grid",
    r"~V": "a LAS well log",
    r"Format:\s*(?:EMResistivity|MARE2DEM)": "a MARE2DEM file",
    r"version https://git-lfs": "a Git LFS pointer, and not the data that it stands for",
    r"<[?!a-zA-Z]": "an XML or HTML file",
}


def read_head(path: FilePath) -> bytes:
    with open_bytes(path) as stream:
        return stream.read(4096)


def head_text(head: bytes) -> str:
    return head.decode(detect_encoding(head), "replace").lstrip("\ufeff \t\r\n")


def foreign_kind(head: bytes) -> str | None:
    """The format of a file with these first bytes, such as "a VTK file", if no part of a model can be read from it."""
    found = [kind for pattern, kind in _BINARY.items() if re.match(pattern, head, re.DOTALL)]
    return next(iter(found + [kind for pattern, kind in _TEXT.items() if re.match(pattern, head_text(head))]), None)


def container_kind(head: bytes) -> str | None:
    """The format of a .npz, HDF5 or JSON file. These may hold an earth model, but not a table."""
    if head.startswith(b"PK"):
        return "a .npz or ZIP archive"
    if any(head.startswith(b"\x89HDF", start) for start in (0, 512, 1024, 2048)):
        return "an HDF5 or netCDF-4 file"
    return "a JSON file" if head_text(head).startswith("{") else None
