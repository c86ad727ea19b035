"""Files that ship with Tesela: inside the wheel, or in the checkout that it runs from."""

import hashlib
import os
from functools import cache
from importlib.util import find_spec
from pathlib import Path

SHIPPED = ("services/descriptions", "images", "inventories", "templates")
HEALTH_SCRIPT = "tesela_services/runtime/health.py"
MEMBER_SCRIPT = "tesela_services/runtime/member.py"
_SOURCES = (".py", ".html", ".css", ".js", ".svg", ".txt")


def shipped(folder: str) -> Path:
    package = Path(__file__).parents[1]
    in_wheel = package / "shipped" / folder
    return in_wheel if in_wheel.is_dir() else package.parents[1] / folder


@cache
def service_sources() -> dict[str, bytes]:
    """The services' code, by path below the folder that holds the package."""
    spec = find_spec("tesela_services")
    assert spec and spec.origin
    # Not by pathlib, which would take a twentieth of every command's time.
    package = os.path.dirname(spec.origin)
    above, sources = len(os.path.dirname(package)) + 1, {}
    paths = (f"{folder}/{name}" for folder, _, names in os.walk(package) for name in names)
    for path in sorted((p for p in paths if p.endswith(_SOURCES)), key=lambda p: p.split("/")):
        with open(path, "rb", buffering=0) as file:
            sources[path[above:]] = file.readall()
    return sources


def _fingerprint(sources: dict[str, bytes]) -> str:
    digest = hashlib.sha256()
    for name, content in sources.items():
        digest.update(f"{name} {len(content)} ".encode() + content)
    return digest.hexdigest()[:16]


@cache
def services_fingerprint() -> str:
    return _fingerprint(service_sources())


def installed_anew() -> bool:
    """Whether the services' code has changed under this process."""
    return services_fingerprint() != _fingerprint(service_sources.__wrapped__())
