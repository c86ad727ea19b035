"""The VM images on this machine, each in a folder named for its digest."""

import hashlib
import shutil
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from tesela_services.contract.errors import BadInput
from tesela_services.contract.files import Record, make_folder, sync_folder

from ..components import cache_folder
from . import recipe

DiskFormat = Literal["qcow2", "raw"]
_RECORD = "image.json"


class VmImage(Record):
    digest: str  # of the disk file
    disk_format: DiskFormat
    machine: str
    size: int  # in bytes, as a guest sees it
    recipe: str
    created: datetime

    @property
    def folder(self) -> Path:
        return repository() / self.digest.replace(":", "-")

    @property
    def file(self) -> Path:
        return self.folder / f"disk.{self.disk_format}"

    @property
    def sbom(self) -> Path:
        return self.folder / "sbom.cdx.json"

    @property
    def short(self) -> str:
        return self.digest.removeprefix("sha256:")[:12]

    @property
    def current(self) -> bool:
        return self.recipe == recipe.fingerprint()


def repository() -> Path:
    return cache_folder() / "vm"


def digest_of(file: Path) -> str:
    with file.open("rb") as content:
        return f"sha256:{hashlib.file_digest(content, 'sha256').hexdigest()}"


def images() -> list[VmImage]:
    """Newest first."""
    records = map(VmImage.load, repository().glob(f"sha256-*/{_RECORD}"))
    whole = (one for one in records if one and one.file.exists())
    return sorted(whole, key=lambda one: one.created, reverse=True)


def named(name: str) -> VmImage:
    """By its digest, or by the start of it."""
    start = f"sha256:{name.lower().removeprefix('sha256:')}"
    found = [one for one in images() if start != "sha256:" and one.digest.startswith(start)]
    if len(found) > 1:
        raise BadInput(f"{len(found)} VM images begin with {name!r}", "give more of the digest")
    if not found:
        raise BadInput(
            f"there is no VM image {name!r} on this machine",
            "see `tesela image list`, or build one with `tesela image build --vm`",
        )
    return found[0]


def find(name: str | None) -> VmImage | None:
    """With no name, the newest that is current."""
    return next((one for one in images() if one.current), None) if name is None else named(name)


def add(disk: Path, disk_format: DiskFormat, size: int, sbom: bytes) -> VmImage:
    """Moves `disk`, which must be on the repository's file system. An image appears whole."""
    image = VmImage(
        digest=digest_of(disk),
        disk_format=disk_format,
        machine=recipe.MACHINE,
        size=size,
        recipe=recipe.fingerprint(),
        created=datetime.now(UTC),
    )
    make_folder(image.folder)
    disk.chmod(0o444)  # Guests' system disks record only their differences from it.
    sync_folder(disk.replace(image.file))
    image.sbom.write_bytes(sbom)
    image.save(image.folder / _RECORD)
    return image


def remove(image: VmImage) -> None:
    shutil.rmtree(image.folder)
