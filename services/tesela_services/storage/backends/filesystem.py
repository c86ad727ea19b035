"""A file for each object."""

import hashlib
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from ...contract.files import Layout, make_folder, remove_folder, sync_folder
from ...runtime.store_context import StoreContext
from . import Draft, Key, taken


class _FileDraft:
    def __init__(self, draft: Path, final: Path, naming: threading.Lock) -> None:
        self._draft, self._final, self._naming = draft, final, naming
        self._file = draft.open("xb", buffering=0)
        self._is_ended = False

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]
        if data and sys.platform == "linux":  # which starts the disk on it, and does not wait
            start = self._file.tell() - len(data)
            os.posix_fadvise(self._file.fileno(), start, len(data), os.POSIX_FADV_DONTNEED)

    def commit(self, key: Key) -> None:
        os.fsync(self._file.fileno())
        self._file.close()
        with self._naming:  # Not a hard link, which some file systems lack.
            if self._final.exists():
                raise taken(key.name)
            self._draft.rename(self._final)
        self._is_ended = True
        sync_folder(self._final.parent)

    def discard(self) -> None:
        if not self._is_ended:
            self._file.close()
            self._draft.unlink(missing_ok=True)
            self._is_ended = True


class FilesystemBackend:
    def __init__(self, data: Path) -> None:
        Layout.load(data / "objects" / "format.json")  # Format 1 is the one without this file.
        self._objects = make_folder(data / "objects")
        self._incoming = make_folder(data / "incoming")
        self._naming = threading.Lock()
        for unfinished in self._incoming.iterdir():
            unfinished.unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        return self._objects / f"{hashlib.sha256(name.encode()).hexdigest()[:2]}/{name}"

    def create(self, name: str) -> Draft:
        final = self._path(name)
        make_folder(final.parent)
        return _FileDraft(self._incoming / uuid.uuid4().hex, final, self._naming)

    def open(self, key: Key) -> BinaryIO:
        return self._path(key.name).open("rb")

    def delete(self, key: Key) -> None:
        self.delete_all([key])

    def delete_all(self, keys: Sequence[Key]) -> None:
        """Durably: a file that a power cut brought back would be catalogued again."""
        paths = [self._path(key.name) for key in keys]
        for path in paths:
            path.unlink(missing_ok=True)
        for shard in filter(Path.is_dir, {path.parent for path in paths}):
            sync_folder(shard)

    def _shards(self) -> Iterator[Path]:
        # Not `glob`, which takes a folder that it cannot read for an empty one.
        return (path for path in self._objects.iterdir() if len(path.name) == 2 and path.is_dir())

    def keys(self) -> Iterator[Key]:
        return (Key(name) for shard in self._shards() for name in os.listdir(shard))

    def tidy(self) -> None:
        """Nothing to do: only one process writes here, and opening has cleaned up."""

    def purge(self, is_wanted: Callable[[str], bool]) -> list[str]:
        for shard in self._shards():  # A kill may have come between a deletion and its sync.
            sync_folder(shard)
        return []

    def drop(self) -> None:
        for folder in (self._incoming, self._objects):
            remove_folder(folder)


def open_backend(context: StoreContext) -> FilesystemBackend:
    return FilesystemBackend(context.folder)
