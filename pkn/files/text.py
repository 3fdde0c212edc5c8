"""Open input files as people save them: compressed or not, in any Unicode encoding, with any line ends."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from os import PathLike
from typing import IO, Any

from pkn.errors import InputError
from pkn.parallel.memory import available_memory, format_bytes, require_own_memory

FilePath = str | PathLike[str]

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
# UTF-32 comes first, as its little-endian mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY_MARK = re.compile(r"(?<![\d.,])\ufeff|\ufeff(?![\d.,])")  # a byte-order mark that is not between digits
_UNDECODED = re.compile("[\udc80-\udcff]")  # the surrogates that stand for bytes which are not UTF-8
_OPENS_COMMENT = re.compile(r"""\s*%|(?:[^"'#]|"(?:[^"\\]|\\.)*"|'[^']*')*#""")
# The bytes, the decoded text and its copy with normalised line ends exist at the same time.
_COPIES_OF_TEXT = 3


@contextmanager
def open_bytes(path: FilePath) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed if it is gzip, bzip2 or xz. Failures to read become InputErrors."""
    try:
        with open(path, "rb") as stream:
            head = stream.peek(8)
            decompressor = next((opener for magic, opener in _DECOMPRESSORS.items() if head.startswith(magic)), None)
            if decompressor is None:
                yield stream
            else:
                with decompressor(stream) as decompressed:
                    yield decompressed
    except EOFError:
        raise InputError(f"{path}: the file is truncated: its data end early") from None
    except (zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the compressed data are damaged ({error})") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the file: {error.strerror or error}") from None


def read_text(path: FilePath, *, only_numbers_matter: bool = False) -> str:
    """The text of a file, without byte-order mark and with "\\n" line ends.

    Bytes that are not UTF-8 are refused outside comments (# or %), as their code page cannot be determined.
    A caller that uses only the numbers passes `only_numbers_matter`, and gets U+FFFD for such bytes anywhere.
    """
    return decode_text(_read_all(path), path, only_numbers_matter=only_numbers_matter)


def decode_text(data: bytes, path: FilePath, *, only_numbers_matter: bool = False) -> str:
    """`read_text` for bytes that are already in memory. `path` names them in messages."""
    encoding = detect_encoding(data)
    if encoding == "utf-8":
        if b"\0" in data.rstrip(b"\0"):
            raise InputError(f"{path}: this is a binary file, where text is expected")
        text = data.decode("utf-8", "surrogateescape")
    else:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            raise InputError(
                f"{path}, byte {error.start}: the {encoding.upper()} text is truncated or damaged"
            ) from None
    text = text.rstrip("\0\x1a")  # DOS ends a file with Ctrl-Z
    if "\ufeff" in text:
        # Marks also turn up where files were joined. One between digits stays, or two numbers would become one.
        text = _STRAY_MARK.sub("", text.removeprefix("\ufeff"))
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():
        return text
    if not only_numbers_matter:
        _refuse_legacy_bytes(path, text)
    return _UNDECODED.sub("\ufffd", text)


def detect_encoding(data: bytes) -> str:
    """The Unicode encoding, from the byte-order mark or else from the zero bytes near the start."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if b"\0" in head:
        # Input files are mostly ASCII, which only the right encoding turns into printable characters.
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
            sample = head.decode(encoding, "replace")
            if 2 * sum(" " <= letter <= "~" or letter in "\t\r\n" for letter in sample) > len(sample):
                return encoding
    return "utf-8"


def require_room_for_text(size: int, path: FilePath) -> None:
    require_own_memory(_COPIES_OF_TEXT * size, f"{path}: reading the text")


def shorten(text: str, length: int = 60) -> str:
    """A piece of input, cut in the middle if it is too long to quote in a message."""
    return text if len(text) <= length else f"{text[: length - 11]}…{text[-10:]}"


def _read_all(path: FilePath) -> bytes:
    """Read in pieces, as the size of compressed text is unknown until it has been read."""
    room = available_memory() // _COPIES_OF_TEXT
    pieces, size = [], 0
    with open_bytes(path) as stream:
        require_room_for_text(os.path.getsize(path), path)
        while piece := stream.read(1 << 24):
            pieces.append(piece)
            size += len(piece)
            if size > room:
                raise InputError(f"{path}: its text takes more than {format_bytes(room)}, too much for the memory")
    return b"".join(pieces)


def _refuse_legacy_bytes(path: FilePath, text: str) -> None:
    for number, line in enumerate(text.split("\n"), 1):
        found = _UNDECODED.search(line)
        if found and not _OPENS_COMMENT.match(line[: found.start()]):
            shown = _UNDECODED.sub("?", line).strip()[:60]
            raise InputError(
                f"{path}, line {number}: byte 0x{ord(found[0]) - 0xDC00:02X} in {shown!r} is not UTF-8, and its "
                "meaning depends on the code page; save the file as UTF-8"
            )
