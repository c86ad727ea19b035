"""A guest's three disks. Each appears only when it is whole."""

import io
import json
import os
import shutil
from pathlib import Path

from tesela_services.contract.files import sync_folder, write_whole

from ...images.components import run_tool
from ...images.vm.repository import VmImage
from .qemu import DATA, INSTALL, SEED, SYSTEM

_SYSTEM_BYTES = 16 << 30  # at least; only what the guest writes takes room
_BASE = "base.img"


def _finish(draft: Path, path: Path) -> None:
    with draft.open("rb") as file:
        os.fsync(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def make_system(folder: Path, image: VmImage) -> None:
    """Copy-on-write, over a link to the image or a copy of it, so the cache can be deleted."""
    (folder / SYSTEM).unlink(missing_ok=True)
    (draft := folder / ".draft").unlink(missing_ok=True)
    (folder / _BASE).unlink(missing_ok=True)
    try:
        os.link(image.file, draft)
    except OSError:
        shutil.copyfile(image.file, draft)
    _finish(draft, folder / _BASE)
    layout = ["-f", "qcow2", "-F", image.disk_format, "-b", _BASE]
    size = str(max(image.size, _SYSTEM_BYTES))
    run_tool(["qemu-img", "create", "-q", *layout, str(draft), size], "make a disk", INSTALL)
    _finish(draft, folder / SYSTEM)


def data_gb(folder: Path) -> int:
    """0 if there is none."""
    return (folder / DATA).stat().st_size >> 30 if (folder / DATA).exists() else 0


def grow_data(folder: Path, gigabytes: int) -> None:
    """A sparse raw file, which any Linux can mount if the guest is lost."""
    if data_gb(folder) < gigabytes:
        with open(os.open(folder / DATA, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.truncate(gigabytes << 30)
            os.fsync(file.fileno())
        sync_folder(folder)


def make_seed(folder: Path, system: str, user_data: str) -> None:
    from pycdlib.pycdlib import PyCdlib

    about = json.dumps({"instance-id": system, "local-hostname": folder.name})
    disc, whole = PyCdlib(), io.BytesIO()
    disc.new(vol_ident="cidata", joliet=3, rock_ridge="1.09")
    for name, text in (("user-data", user_data), ("meta-data", about)):
        content, plain = text.encode(), f"/{name.replace('-', '').upper()}.;1"
        disc.add_fp(io.BytesIO(content), len(content), plain, name, joliet_path=f"/{name}")
    disc.write_fp(whole)
    write_whole(folder / SEED, whole.getvalue())
