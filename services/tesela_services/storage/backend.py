"""Where encrypted objects are kept. A backend never sees anything else."""

import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, Protocol

from ..contract.files import make_folder, sync_folder


class Draft(Protocol):
    def write(self, data: bytes) -> None: ...

    def commit(self) -> None:
        """Make the object visible, whole and durable."""

    def discard(self) -> None:
        """Leave nothing of an uncommitted draft. May be called again, or after `commit`."""


class Backend(Protocol):
    """Failures are OSError."""

    def create(self, name: str) -> Draft: ...

    def open(self, name: str) -> BinaryIO:
        """A seekable file. Raises FileNotFoundError."""

    def delete(self, name: str) -> None:
        """Succeeds also when there is no such object."""

    def names(self) -> Iterator[str]: ...


class _FileDraft:
    def __init__(self, draft: Path, final: Path) -> None:
        self._draft, self._final = draft, final
        self._file = draft.open("xb", buffering=0)

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def commit(self) -> None:
        os.fsync(self._file.fileno())
        self._file.close()
        self._draft.rename(self._final)
        sync_folder(self._final.parent)

    def discard(self) -> None:
        self._file.close()
        self._draft.unlink(missing_ok=True)


class FilesystemBackend:
    def __init__(self, data: Path) -> None:
        self._objects = make_folder(data / "objects")
        self._incoming = make_folder(data / "incoming")
        for unfinished in self._incoming.iterdir():
            unfinished.unlink()

    def _path(self, name: str) -> Path:
        return self._objects / hashlib.sha256(name.encode()).hexdigest()[:2] / name

    def create(self, name: str) -> Draft:
        final = self._path(name)
        make_folder(final.parent)
        return _FileDraft(self._incoming / name, final)

    def open(self, name: str) -> BinaryIO:
        return self._path(name).open("rb")

    def delete(self, name: str) -> None:
        self._path(name).unlink(missing_ok=True)

    def names(self) -> Iterator[str]:
        return (path.name for path in self._objects.glob("*/*"))


BACKENDS: dict[str, Callable[[Path], Backend]] = {"filesystem": FilesystemBackend}
