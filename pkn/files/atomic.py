"""Writing a file so that it is either complete or left as it was."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pkn.errors import InputError

PathName = str | os.PathLike[str]


def cannot_write(path: PathName, error: OSError) -> InputError:
    return InputError(f"cannot write {os.fspath(path)}: {error.strerror or error}")


def partial_name(path: PathName) -> Path:
    """A temporary name beside `path`, with links resolved. It keeps the suffix, by which writers choose a format."""
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name}.partial-{os.urandom(4).hex()}{target.suffix}")


def remove_partials(path: PathName) -> None:
    """Delete what killed writers of `path` left behind."""
    target = Path(os.path.realpath(path))
    with suppress(OSError):
        for entry in target.parent.iterdir():
            if entry.name.startswith(f".{target.name}.partial-"):
                entry.unlink()


def put_in_place(partial: Path, path: PathName) -> None:
    """Flush `partial` to the disk, and rename it over `path`, with links resolved."""
    with partial.open("rb") as stream:
        os.fsync(stream.fileno())
    with suppress(OSError):
        shutil.copymode(path, partial)
    partial.replace(os.path.realpath(path))
    with suppress(OSError):  # not every file system can flush a folder
        folder = os.open(partial.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def is_stream(path: PathName) -> bool:
    """Whether `path` is a device or a pipe, such as /dev/null, which must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


@contextmanager
def replacing(path: PathName) -> Iterator[Path]:
    """Yield a name to write to, which becomes `path` if the body succeeds. An OSError becomes an InputError."""
    partial = partial_name(path)
    try:
        if is_stream(path):
            yield Path(path)
        else:
            yield partial
            put_in_place(partial, path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def require_other_file(path: PathName, taken: Iterable[PathName | None]) -> None:
    """Refuse to write over a file that the same command reads or writes."""
    if any(other is not None and os.path.realpath(other) == os.path.realpath(path) for other in taken):
        raise InputError(f"cannot write {path}: this command already uses that file for something else")


def check_writable(path: PathName) -> None:
    """Raise InputError now if `replacing(path)` is bound to fail later. Leaves the file as it is."""
    name = os.fspath(path)
    if not name or name.endswith(os.sep) or os.path.isdir(name):
        raise InputError(f"cannot write {name or repr(name)}: it names a folder, not a file")
    if os.path.exists(name) and not os.access(name, os.W_OK):
        raise InputError(f"cannot write {name}: the file is read-only")
    if is_stream(name):
        return
    partial = partial_name(name)
    try:
        partial.write_bytes(b"\0")
    except FileNotFoundError:
        raise InputError(f"cannot write {name}: the folder {partial.parent} does not exist or takes no files") from None
    except OSError as error:
        raise cannot_write(name, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()
