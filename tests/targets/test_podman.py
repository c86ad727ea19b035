"""The docker target's own tests, with Podman's API in the place of Docker's."""

import re
import subprocess
import sys

import pytest

from containers import docker
from harness import ROOT
from podman import podman
from tesela.images.recipes import Recipe, base_image
from tesela.spec.description import shipped_descriptions

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def engine(images):
    """It has no package index, so it gets the shared layers. It builds each service's own."""
    recipes = (Recipe(shipped_descriptions()[name], base_image(None)) for name in images)
    layers = sorted({recipe.parent for recipe in recipes})
    with podman() as made:
        with subprocess.Popen(["docker", "save", *layers], stdout=subprocess.PIPE) as saving:
            made.run("docker", "load", stdin=saving.stdout)
        assert "Podman" in docker("version", env=made.env)
        yield made


@pytest.mark.parametrize(
    ("file", "chosen", "count"),
    [
        ("contract/test_target.py", "docker", 3),
        ("targets/test_images.py", "unchanged_build or thin_layer or tesela_builds_pass", 3),
    ],
    ids=["contract", "images"],
)
def test_podman_passes(engine, file, chosen, count, tmp_path):
    which = ["-k", chosen, "-m", "long or not long"]
    command = [sys.executable, "-m", "pytest", "-q", f"--basetemp={tmp_path}", *which]
    assert (
        int(re.findall(r"(\d+) passed", engine.run(*command, ROOT / "tests" / file))[-1]) >= count
    )
