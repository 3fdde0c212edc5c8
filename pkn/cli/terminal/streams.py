"""Printing that survives write errors, such as a closed pipe (`| head`) or a full disk."""

import os
from typing import TextIO

from pkn.printable import printable


def write_line(stream: TextIO, text: str) -> None:
    """Print with control characters other than newlines escaped, as messages may quote input files."""
    try:
        # One write with its line end, or a log that merges unbuffered streams may run two lines together.
        print("".join(f"{printable(line)}\n" for line in text.split("\n")), end="", file=stream, flush=True)
    except OSError:
        discard(stream)


def discard(stream: TextIO) -> None:
    """Drop all further output, and what is buffered, which would fail again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
