"""Copying a VM image out of the repository."""

import os
from pathlib import Path

from tesela_services.contract.errors import BadInput, Problem
from tesela_services.contract.files import write_whole

from ..components import run_tool
from .repository import VmImage


def check_place(file: Path) -> None:
    if file.exists() and not file.is_file():
        raise BadInput(f"cannot write {file}: it is a folder or a device", "name a file")
    if not file.parent.is_dir() or not os.access(file.parent, os.W_OK):
        raise BadInput(f"cannot write {file}: its folder is absent or read-only", "name another")


def export(image: VmImage, file: Path) -> Path:
    """Byte for byte, so the digest holds, and only when it is whole. Returns the SBOM's path."""
    draft, sbom = file.with_name(f".{file.name}.part"), file.with_name(f"{file.name}.cdx.json")
    remedy = "check the free space there"
    try:
        # Python's own copy would fill the holes of a raw disk.
        command = ["cp", "--sparse=always", "--no-preserve=mode", "--", str(image.file), str(draft)]
        run_tool(command, f"write {file}", remedy)
        write_whole(sbom, image.sbom.read_bytes(), 0o644)
        draft.replace(file)
    except OSError as error:
        raise Problem(f"cannot write {file} and its SBOM: {error.strerror}", remedy) from None
    finally:
        draft.unlink(missing_ok=True)
    return sbom
