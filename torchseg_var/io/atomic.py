"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchseg_var.io.formats import is_zarr, named_format, split_name
from torchseg_var.io.image import ImageFileError, PathLike


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield a hidden path, with the same suffix, that replaces ``path`` once the block succeeds.

    After an error, a full disk or Ctrl-C, ``path`` is as it was and the hidden file is gone.
    Missing folders are created. A ``.zarr`` path may be written as a folder.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with atomic_write(Path(folder, "note.txt")) as draft:
        ...         _ = draft.write_text("whole")
        ...     Path(folder, "note.txt").read_text()
        'whole'
    """
    path = Path(path)
    check_replaceable(path)
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{secrets.token_hex(6)}.part{split_name(path)[1]}")
    previous = draft.with_name(draft.name + ".old")
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())  # Some file systems report a full disk only now.
            if target.exists():
                shutil.copymode(target, draft)
        elif draft.is_dir() and target.exists():
            target.rename(previous)  # A folder cannot replace another in one step.
        draft.replace(target)
    except OSError as error:
        if error.filename is None or draft.name in str(error.filename):
            raise OSError(error.errno, error.strerror or str(error), str(path)) from error
        raise
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        _remove(draft)
        _remove(previous)


def check_replaceable(path: Path) -> None:
    """Refuse to put an output in place of a folder or device, other than Zarr in place of Zarr."""
    if (
        path.exists()
        and not path.is_file()
        and not (
            named_format(path) == "zarr"
            and path.is_dir()
            and (is_zarr(path) or not any(path.iterdir()))
        )
    ):
        raise ImageFileError(f"{path}: exists and is not a file; choose another name")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()
