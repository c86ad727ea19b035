"""A file for each object."""

import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from ...contract.files import Record, make_folder, sync_folder
from ...runtime.footing import Footing
from . import Draft, Key


class _FileDraft:
    def __init__(self, draft: Path, final: Path) -> None:
        self._draft, self._final = draft, final
        self._file = draft.open("xb", buffering=0)

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def commit(self, key: Key) -> None:
        os.fsync(self._file.fileno())
        self._file.close()
        self._draft.rename(self._final)
        sync_folder(self._final.parent)

    def discard(self) -> None:
        self._file.close()
        self._draft.unlink(missing_ok=True)


class FilesystemBackend:
    def __init__(self, data: Path) -> None:
        Record.load(data / "objects" / "format.json")  # Format 1 is the one without this file.
        self._objects = make_folder(data / "objects")
        self._incoming = make_folder(data / "incoming")
        for unfinished in self._incoming.iterdir():
            unfinished.unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        return self._objects / hashlib.sha256(name.encode()).hexdigest()[:2] / name

    def create(self, name: str) -> Draft:
        final = self._path(name)
        make_folder(final.parent)
        return _FileDraft(self._incoming / name, final)

    def open(self, key: Key) -> BinaryIO:
        return self._path(key.name).open("rb")

    def delete(self, key: Key) -> None:
        self._path(key.name).unlink(missing_ok=True)

    def delete_all(self, keys: Sequence[Key]) -> None:
        for key in keys:
            self.delete(key)

    def keys(self) -> Iterator[Key]:
        return (Key(path.name) for path in self._objects.glob("*/*"))

    def tidy(self) -> None:
        """Only one process writes here, so opening has done that."""

    def drop(self) -> None:
        for folder in (self._incoming, self._objects):
            shutil.rmtree(folder)


def open_backend(footing: Footing) -> FilesystemBackend:
    return FilesystemBackend(footing.folder)
