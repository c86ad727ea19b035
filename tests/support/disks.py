"""ext4 in image files, which can fill up and lose their power. It needs root."""

import contextlib
import os
import subprocess
import time

from harness import lacking, tool


def require_disks():
    tool("mkfs.ext4", "e2fsprogs")
    if os.geteuid() or not os.path.exists("/dev/loop-control"):
        lacking("cannot mount an image: that takes root")


def _run(*command):
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


class Disks:
    def __init__(self, folder):
        self._folder, self._mounted = folder, {}  # by mount point, outer ones first

    def add(self, at, megabytes):
        """What was in that folder moves onto the new disk."""
        with open(image := self._folder / f"{len(self._mounted)}.img", "wb") as file:
            file.truncate(megabytes << 20)
        _run("mkfs.ext4", "-q", "-m0", "-Enodiscard", image)
        aside = at.rename(at.with_name("aside"))
        at.mkdir(0o700)
        _run("mount", "-oloop,noinit_itable", image, at)
        self._mounted[at] = image
        _run("cp", "-a", f"{aside}/.", at)
        _run("rm", "-r", aside)
        _run("sync", "-f", at, at.parent)

    def lose_power(self):
        """Keep only what has reached the images. Nothing may have a file open."""
        for image in self._mounted.values():
            changed = None  # A copy during which the kernel writes would be of no single moment.
            while changed != (changed := image.stat().st_mtime_ns):
                _run("cp", "--sparse=always", image, image.with_suffix(".cut"))
                time.sleep(0.02)
        self.unmount()
        for at, image in self._mounted.items():
            _run("mount", "-oloop,noinit_itable", image.with_suffix(".cut").replace(image), at)

    def unmount(self):
        for at in reversed(self._mounted):
            _run("umount", at)


@contextlib.contextmanager
def filled(at):
    """Yields a function that takes whatever is free, again and again."""
    with open(filler := at / f"filler-{os.urandom(4).hex()}", "wb") as file:
        filler.unlink()

        def fill():
            for size in (1 << 25, 1 << 20, 1 << 16, 1 << 12):
                with contextlib.suppress(OSError):
                    while True:
                        os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, size)

        yield fill
