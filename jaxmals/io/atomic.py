"""Writing a file so that an interruption leaves the old one whole."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def check_target(path: str | os.PathLike[str]) -> Path:
    """The file that a write to `path` would replace, once it is known that there can be one."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {Path(path).parent} does not exist; create it first")
    if target.exists() and not target.is_file():
        raise OSError(f"{path}: is not a regular file; give the name of the file to write")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"{path}: its folder cannot be written to; choose another")
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once the block has finished."""
    target = check_target(path)
    # A name may have 255 bytes, and a character up to four.
    draft = target.with_name(f".{target.name[:30]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
        _sync_folder(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Until its folder is on the disk, a power cut can undo a renaming."""
    with contextlib.suppress(OSError):  # Windows and some network drives cannot sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
