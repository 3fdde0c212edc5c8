"""Tar archives of the SuiteSparse collection: NAME/NAME.mtx is A, and NAME/NAME_b.mtx is b; or the same with .rb."""

import tarfile
from pathlib import PurePosixPath

from pkn.files.text import decode_text, open_bytes, require_room_for_text
from pkn.matrix.readers.matrix_file import MatrixFile


def is_tar(head: bytes) -> bool:
    return head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]


def read_member(matrix_file: MatrixFile) -> tuple[MatrixFile, str]:
    """The wanted member, under the name that messages give it, and its text. Nothing is unpacked to the disk."""
    with (
        open_bytes(matrix_file.path) as stream,
        matrix_file.decoding("tar"),
        tarfile.open(fileobj=stream, mode="r:") as archive,
    ):
        members = {name: member for member in archive if member.isfile() and (name := _matrix_name(member.name))}
        while stream.read(1 << 24):  # the checksum of compressed data is at their end
            pass
        if not members:
            raise matrix_file.error("this tar archive holds no .mtx or .rb file; unpack it, and name the matrix file")
        member = members[matrix_file.choose(dict.fromkeys(members))]
        label = f"{matrix_file.path} ({ascii(member.name)[1:-1]})"
        require_room_for_text(member.size, label)
        content = archive.extractfile(member)
        assert content is not None
        return MatrixFile(label, matrix_file.role), decode_text(content.read(), label, only_numbers_matter=True)


def _matrix_name(member_name: str) -> str | None:
    """NAME.A or NAME.b, like the fields of the collection's MATLAB struct. None for a file that is no matrix."""
    path = PurePosixPath(member_name)
    problem = path.parent.name
    if path.suffix not in (".mtx", ".rb") or path.name.startswith("."):
        return None
    if not problem:
        return path.stem
    return f"{problem}.{'A' if path.stem == problem else path.stem.removeprefix(f'{problem}_')}"
