"""Files that are whole after a crash, and records that carry their format's version."""

import contextlib
import errno
import fcntl
import json
import os
import shutil
from pathlib import Path
from typing import ClassVar, Self

from pydantic import BaseModel, ConfigDict

from .errors import RESTORE, Corrupt, NewerFormat

_anchors: set[Path] = set()


class Model(BaseModel):
    """A frozen value. Unknown fields are ignored, so that a newer peer may add some.

    A field's alias is its name in files and on the wire, which earlier releases read.
    """

    model_config = ConfigDict(
        frozen=True,
        defer_build=True,
        hide_input_in_errors=True,
        validate_by_name=True,
        serialize_by_alias=True,
    )


class Record(Model):
    """A value kept as a JSON file. A subclass raises `format` when its shape changes."""

    format: int = 1
    remedy: ClassVar[str] = RESTORE  # for a damaged one

    @classmethod
    def parse(cls, text: bytes, source: object) -> Self:
        known = cls.model_fields["format"].default
        try:
            fields = json.loads(text)
            if fields["format"] > known:
                raise NewerFormat(source, fields["format"], known)
            return cls.model_validate(fields)
        except (ValueError, KeyError, TypeError):
            raise Corrupt(source, remedy=cls.remedy) from None

    @classmethod
    def load(cls, path: Path) -> Self | None:
        text = read_if_present(path)
        return None if text is None else cls.parse(text, path)

    @classmethod
    def load_if_whole(cls, path: Path) -> Self | None:
        """Like `load`, but a damaged file counts as none. For records that can be rebuilt."""
        try:
            return cls.load(path)
        except Corrupt:
            return None

    def save(self, path: Path) -> None:
        write_whole(path, self.model_dump_json(indent=1).encode())


class Layout(Record):
    """The format version of the folder that holds this file."""

    remedy = 'if no later Tesela has written there, replace its content with {"format": 1}'


def read_if_present(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        # On macOS, only this empties the drive's cache, of the folder's files too.
        if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
            with contextlib.suppress(OSError):  # Some file systems lack it.
                fcntl.fcntl(descriptor, full_sync)
    finally:
        os.close(descriptor)


def anchor(home: Path) -> Path:
    """It is never made anew, so nothing is acknowledged into the place that it was moved from."""
    _anchors.add(home)
    return home


def make_folder(folder: Path) -> Path:
    """Make a private folder, and its parents, so that they outlast a power cut."""
    if not folder.is_dir():
        if folder in _anchors:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(folder))
        make_folder(folder.parent)
        folder.mkdir(mode=0o700, exist_ok=True)
        sync_folder(folder.parent)
    return folder


def remove_folder(folder: Path) -> None:
    """Remove a folder durably. A symlink to another disk stays; its target is emptied."""
    if not folder.is_symlink():
        shutil.rmtree(folder)
        sync_folder(folder.parent)
        return
    for path in folder.iterdir():
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    sync_folder(folder)


def write_whole(path: Path, content: bytes, mode: int = 0o600) -> None:
    """Replace a file durably; a reader sees the old content or the new, never a part."""
    draft = make_folder(path.parent) / f".{path.name}.{os.urandom(4).hex()}"
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)
