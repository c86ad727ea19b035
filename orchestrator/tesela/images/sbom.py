"""Software bills of materials, in CycloneDX 1.5."""

import json
from collections.abc import Iterable
from urllib.parse import quote

from tesela_services import __version__

_NAMESPACES = {"deb": "deb/debian", "pypi": "pypi"}

Package = tuple[str, str, str]  # kind (deb or pypi), name, version


def write_sbom(name: str, packages: Iterable[Package], kind: str = "container") -> bytes:
    components = [
        {
            "type": "library",
            "name": package,
            "version": version,
            "purl": f"pkg:{_NAMESPACES[origin]}/{quote(package)}@{quote(version)}",
        }
        for origin, package, version in packages
    ]
    document = {
        "bomFormat": "CycloneDX",
        "specVersion": "1.5",
        "version": 1,
        "metadata": {"component": {"type": kind, "name": name, "version": __version__}},
        "components": components,
    }
    return json.dumps(document, indent=1).encode()


def read_sbom(text: bytes) -> set[Package] | None:
    """None if it is not CycloneDX."""
    try:
        document = json.loads(text)
        listed = {
            (one["purl"].removeprefix("pkg:").partition("/")[0], one["name"], one["version"])
            for one in document["components"]
        }
        return listed if document["bomFormat"] == "CycloneDX" else None
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
