"""Building the container images that an engine lacks."""

import io
import json
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path

from tesela_services import __version__
from tesela_services.contract.errors import Problem, Unreachable
from tesela_services.contract.files import write_whole

from ..spec.description import Template
from ..system.locks import locked
from . import debian
from .components import PLATFORM_PROBE, Platform, cache_folder, components, content_hash, files_of
from .contents import read_images
from .docker_engine import Engine, archive, follow
from .recipes import BASE_VARIABLE, SBOM, SERVICE_LABEL, Recipe, dockerfile
from .sbom import Package, write_sbom

WAIT_SECONDS = 3600
_BASE_LABEL = "org.opencontainers.image.base.name"


def build_lock(
    folder: Path, on_wait: Callable[[], None] = lambda: None
) -> AbstractContextManager[None]:
    too_long = Problem("cannot build: another build has run for an hour", "end it")
    return locked(folder / "build.lock", WAIT_SECONDS, too_long, on_wait)


class Builder:
    def __init__(self, engine: Engine, notify: Callable[[str], None]) -> None:
        self._engine, self._notify = engine, notify

    def ensure(self, recipes: Sequence[Recipe]) -> list[Recipe]:
        """Returns those that it had to build."""
        if not self._missing(recipes):
            return []
        with build_lock(cache_folder()):
            missing = self._missing(recipes)
            parents = {recipe.parent: recipe for recipe in missing}
            for recipe in parents.values():
                self._shared_layers(recipe)
            installed = self._installed(list(parents))
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(lambda one: self._service(one, installed[one.parent]), missing))
        return missing

    def _missing(self, recipes: Sequence[Recipe]) -> list[Recipe]:
        return [
            one for tag, one in {r.tag: r for r in recipes}.items() if not self._engine.image(tag)
        ]

    def _shared_layers(self, recipe: Recipe) -> None:
        if self._engine.image(recipe.parent):
            return
        below = recipe.foundation
        if not self._engine.image(below):
            base = self._base(recipe)
            self._platform(base)
            self._build(below, "foundation", {"parent": base}, {}, {_BASE_LABEL: base})
        for name, tag in recipe.layers.items():
            if not self._engine.image(tag):
                self._notify(f"Building the {name} layer.")
                files = files_of(components()[name], self._platform(below))
                tree = {f"opt/tesela/lib/{path}": content for path, content in files.items()}
                self._build(tag, "component", {"parent": below}, tree)
            below = tag

    def _base(self, recipe: Recipe) -> str:
        why = f"{recipe.description.name} needs Debian packages"
        if not recipe.packages:
            try:
                return pull(self._engine, recipe.base)
            except Unreachable:
                raise
            except Problem:
                why = f"The base image {recipe.base} cannot be pulled"
        hooks = debian.hooks_for(recipe.packages) if recipe.packages else debian.python_alone()
        tag = f"tesela/base:{content_hash(*debian.ALWAYS, *recipe.packages, *hooks)}"
        if self._engine.image(tag):
            self._notify(f"{why}; using {tag}, which mmdebstrap built earlier.")
            return tag
        self._notify(f"{why}; building a base from this machine's Debian sources with mmdebstrap.")
        with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
            try:
                debian.bootstrap(tar := Path(scratch, "base.tar"), recipe.packages, hooks)
            except Problem as problem:
                other = (
                    "set `image` in its description" if recipe.packages else f"set {BASE_VARIABLE}"
                )
                raise Problem(problem.message, f"{problem.remedy}; or {other}") from None
            with self._engine.doing("import the base image") as api:
                api.import_image_from_file(str(tar), *tag.split(":"))
        return tag

    def _platform(self, image: str) -> Platform:
        with self._engine.doing(f"run python3 in {image}") as api:
            made = api.create_container(
                image, entrypoint=["python3", "-c", PLATFORM_PROBE], network_disabled=True
            )
            try:
                api.start(made)
                api.wait(made)
                return Platform.parse(api.logs(made).decode(), f"the base image {image}")
            finally:
                api.remove_container(made, v=True, force=True)

    def _installed(self, tags: list[str]) -> dict[str, list[Package]]:
        """Read from the layers once, and remembered by image ID."""
        ids = {tag: (self._engine.image(tag) or {})["Id"] for tag in tags}
        files = {one: cache_folder() / "installed" / one.replace(":", "-") for one in ids.values()}
        if unread := [one for one, file in files.items() if not file.exists()]:
            for one, contents in read_images(self._engine, unread).items():
                write_whole(files[one], json.dumps(contents.packages()).encode())
        return {tag: json.loads(files[one].read_bytes()) for tag, one in ids.items()}

    def _service(self, recipe: Recipe, installed: list[Package]) -> None:
        description = recipe.description
        labels = {
            SERVICE_LABEL: description.name,
            "org.opencontainers.image.title": f"tesela/{description.name}",
            "org.opencontainers.image.description": description.summary or description.name,
            "org.opencontainers.image.version": __version__,
        }
        values = {
            "parent": recipe.parent,
            "command": json.dumps(recipe.command),
            "labels": " ".join(f"{name}={_quoted(text)}" for name, text in labels.items()),
        }
        sbom = write_sbom(f"tesela/{description.name}", installed)
        self._build(recipe.tag, "service", values, recipe.files | {SBOM: sbom})
        self._notify(f"Built {recipe.tag}.")

    def _build(
        self,
        tag: str,
        recipe: str,
        values: Mapping[str, str],
        tree: Mapping[str, bytes],
        labels: dict[str, str] | None = None,
    ) -> None:
        context = {"Dockerfile": Template(dockerfile(recipe)).substitute(values).encode()}
        context |= {f"tree/{path}": content for path, content in tree.items()}
        with self._engine.doing(f"build {tag}") as api:
            events = api.build(
                fileobj=io.BytesIO(archive(context)),
                custom_context=True,
                tag=tag,
                labels=labels,
                network_mode="none",
                # They would be kept in the image's history, passwords and all.
                use_config_proxy=False,
                rm=True,
                forcerm=True,
                decode=True,
            )
            follow(events, f"build {tag}", "check the base image, and the engine's free space")


def _quoted(text: str) -> str:
    """For a Dockerfile, where `$` would be a variable and a new line a new instruction."""
    return json.dumps(" ".join(text.split()), ensure_ascii=False).replace("$", "\\$")


def pull(engine: Engine, name: str) -> str:
    """Unless the engine has it already."""
    if not engine.image(name):
        remedy = "check the name against `tesela image list`, the registry, and `docker login`"
        with engine.doing(f"pull {name}", remedy) as api:
            follow(api.pull(name, stream=True, decode=True), f"pull {name}", remedy)
    return name
