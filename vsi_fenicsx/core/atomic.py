"""Write files so that a kill or a full disk never leaves half of one."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vsi_fenicsx.core.errors import ComputationError, InputError

type PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Refuse an output path before any long work depends on it."""
    target = Path(path)
    if "\0" in str(target):
        raise InputError(f"Cannot write {str(target)!r}: it is not a file name.")
    try:
        if target.is_dir():
            raise InputError(f"Cannot write {target}: it is a folder. Give a file name.")
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {target}: it is not a regular file. Give a file name.")
        with suppress(FileNotFoundError):
            target.stat()  # fails on a loop of links, or too long a name
        with tempfile.TemporaryFile(dir=target.resolve().parent):
            pass
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Choose a folder that exists and is writable."
        ) from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that replaces `path` if the block succeeds."""
    check_writable(path)
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.stem[:50]}.{os.urandom(4).hex()}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb") as written:
            os.fsync(written.fileno())
        with suppress(OSError):  # a private file stays private
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise ComputationError(
            f"Writing {path} failed: {error.strerror or error}. Any earlier file of that name is "
            "unchanged. Free some space or choose another folder."
        ) from None
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Replace `path` with UTF-8 `text`."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
