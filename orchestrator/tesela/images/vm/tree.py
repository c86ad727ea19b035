"""A guest's file system, put together in a folder by a user who need not be root."""

import os
import shutil
import zipfile
from pathlib import Path

from ..components import PLATFORM_PROBE, Platform, run_tool
from ..contents import KEPT
from ..software import PREINSTALLED
from . import recipe
from .disk import REMEDY


def package_records(root: Path) -> dict[str, bytes]:
    """The files that say what is installed, by path."""
    files = {file.relative_to(root).as_posix(): file for file in root.rglob("*")}
    records = {path: file for path, file in files.items() if KEPT.fullmatch(path)}
    return {path: file.read_bytes() for path, file in records.items() if not file.is_symlink()}


class Tree:
    def __init__(self, base: Path, scratch: Path) -> None:
        self.root = scratch / "root"
        self.root.mkdir()
        # fakeroot remembers owners by inode, so nothing is deleted from the tree afterwards.
        owners = str(scratch / "owners")
        self.as_root = ("fakeroot", "-i", owners, "--")
        unpack = ["tar", "-xpf", str(base), "--numeric-owner", "-C", str(self.root)]
        run_tool(["fakeroot", "-s", owners, "--", *unpack], "unpack the Debian system", REMEDY)

    def put(self, path: str, content: bytes) -> None:
        self._folder((file := self.root / path).parent)
        file.write_bytes(content)
        file.chmod(0o644)

    def configure(self) -> None:
        for path, content in recipe.overlay().items():
            self.put(path, content)
        self.put("etc/machine-id", b"")
        (self.root / "etc/resolv.conf").symlink_to("../run/systemd/resolve/stub-resolv.conf")
        for unit in recipe.system().masked:
            (self.root / "etc/systemd/system" / unit).symlink_to("/dev/null")

    def platform(self) -> Platform:
        return Platform.parse(self._python("-c", PLATFORM_PROBE), "the Debian system")

    def compile(self, archive: Path, folder: Path) -> None:
        """Unpacks software into `folder`, with bytecode for the guest's Python."""
        with zipfile.ZipFile(archive) as content:
            content.extractall(folder)
        options = ("-q", "-j0", "--invalidation-mode=unchecked-hash")
        self._python("-m", "compileall", *options, f"-d{PREINSTALLED}/{archive.stem}", str(folder))
        for path in (folder, *folder.rglob("*")):
            path.chmod(0o755 if path.is_dir() else 0o644)

    def install(self, folder: Path) -> None:
        place = self._folder(self.root / PREINSTALLED.lstrip("/"))
        shutil.copytree(folder, place / folder.name, copy_function=os.link)

    def _folder(self, folder: Path) -> Path:
        """Open to all, whatever the builder's umask."""
        if not folder.is_dir():
            self._folder(folder.parent)
            folder.mkdir()
            folder.chmod(0o755)
        return folder

    def _python(self, *arguments: str) -> str:
        """The guest's own, through its own loader, which needs no chroot."""
        libraries = self.root / f"usr/lib/{recipe.MACHINE}-linux-gnu"
        loader = [str(libraries / "ld-linux-x86-64.so.2"), "--library-path", str(libraries)]
        command = [*loader, str(self.root / "usr/bin/python3"), "-ISB", *arguments]
        return run_tool(command, "run the image's Python", "build it again with --fresh")
