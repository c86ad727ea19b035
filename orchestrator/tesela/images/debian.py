"""A small Debian system, made from this machine's own package sources."""

import platform
from collections.abc import Iterable
from pathlib import Path

from tesela_services.contract.errors import Problem

from .components import run_tool

ALWAYS = ("python3", "libstdc++6")  # the second for numpy and the pixel decoders
_REMEDY = "on Debian 12 or later, run `apt-get update` and `apt-get install mmdebstrap`"
_LEFT_OUT = ("/usr/share/man/*", "/usr/share/info/*", "/usr/share/locale/*", "/usr/share/doc/*")
# By package: a file that keeps it from setting up a server of its own as it is installed.
RESTRAINTS = {
    "postgresql": (
        "/etc/postgresql-common/createcluster.d/tesela.conf",
        "create_main_cluster = false",
    )
}


_MERGING = Path("/usr/share/mmdebstrap/hooks/maybe-merged-usr")
# What only installing needs, and the C library's character sets, since Python has its own.
_UNUSED = "usr/bin/perl* usr/lib/*/perl-base usr/lib/*/gconv usr/lib/*/pydoc_data var/lib/dpkg/info"


def python_alone() -> list[str]:
    """For mmdebstrap, if no other package is wanted. Merging /usr afterwards would install Perl."""
    merging = [f"--hook-dir={_MERGING}"] if _MERGING.exists() else []
    return [*merging, f'--customize-hook=cd "$1" && rm -rf {_UNUSED}']


def hooks_for(packages: Iterable[str]) -> list[str]:
    """For mmdebstrap, so that an image holds no server's data and no key that was made for one."""
    hooks = [
        f'--setup-hook=mkdir -p "$1"{Path(file).parent} && echo {line} >"$1"{file}'
        for file, line in (RESTRAINTS[one] for one in packages if one in RESTRAINTS)
    ]
    keyless = r'find "$1"/etc/ssl \( -name "*snakeoil*" -o -lname "*snakeoil*" \) -delete'
    return hooks and [*hooks, f"--customize-hook={keyless}"]


def _sources(suite: str) -> list[str]:
    layout = "$(ORIGIN) deb $(REPO_URI) $(RELEASE) $(COMPONENT)"
    command = ["apt-get", "indextargets", "--format", layout, "Created-By: Packages"]
    lines = (
        line.split() for line in run_tool(command, "list Debian sources", _REMEDY).splitlines()
    )
    ours = (suite, f"{suite}-updates", f"{suite}-security")
    found = {" ".join(w[1:]) for w in lines if len(w) == 5 and w[0] == "Debian" and w[3] in ours}
    if not found:
        raise Problem("cannot build a Debian system: apt knows no Debian sources here", _REMEDY)
    return sorted(found)


def release() -> str:
    """This machine's, which is also that of the systems it builds."""
    try:
        return platform.freedesktop_os_release().get("VERSION_CODENAME", "")
    except OSError:
        return ""


def bootstrap(tar: Path, packages: Iterable[str], options: Iterable[str] = ()) -> None:
    """With Python and `packages`, and without apt or anything that names this machine."""
    suite = release()
    command = [
        "mmdebstrap",
        "--variant=essential",
        f"--include={','.join([*ALWAYS, *packages])}",
        *(f"--dpkgopt=path-exclude={path}" for path in _LEFT_OUT),
        "--dpkgopt=path-include=/usr/share/doc/*/copyright",
        *options,
        '--customize-hook=cd "$1" && rm -rf etc/hostname etc/resolv.conf etc/apt/sources.list*',
    ]
    run_tool([*command, suite, str(tar), *_sources(suite)], "build a Debian system", _REMEDY)
