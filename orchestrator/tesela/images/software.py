"""The services and their libraries as a host gets them: two folders, each named for its content."""

import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

from tesela_services.contract.files import make_folder

from ..shipped import service_sources, services_fingerprint
from ..spec.load import built_in
from .components import Platform, cache_folder, components, content_hash, files_of

# Where a VM image has them.
PREINSTALLED = "/opt/tesela-image"


def _components() -> list[str]:
    return sorted({name for one in built_in().values() for name in one.software})


def libraries_fingerprint() -> str:
    return content_hash(*(components()[name].model_dump_json() for name in _components()))


def current_software() -> str:
    return f"{services_fingerprint()} {libraries_fingerprint()}"


def software_for(platform: Platform, software: str = "") -> list[str]:
    """The folders on a service's path, by default today's. Each is named for its content."""
    code, libraries = (software or current_software()).split()
    return [f"code-{code}", f"libraries-{content_hash(libraries, platform.model_dump_json())}"]


def archives(platform: Platform) -> Path:
    """A folder with NAME.zip for each."""

    def libraries() -> dict[str, bytes]:
        parts = (files_of(components()[name], platform) for name in _components())
        return {path: content for part in parts for path, content in part.items()}

    folder = make_folder(cache_folder() / "software")
    sources: tuple[Callable[[], dict[str, bytes]], ...] = (service_sources, libraries)
    for name, files in zip(software_for(platform), sources, strict=True):
        if not (folder / f"{name}.zip").exists():
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                with zipfile.ZipFile(
                    draft := Path(scratch, "zip"), "w", zipfile.ZIP_DEFLATED
                ) as out:
                    for path, content in files().items():
                        out.writestr(path, content, compresslevel=1)
                draft.replace(folder / f"{name}.zip")
    return folder
