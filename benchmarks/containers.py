"""Image sizes, build times, and `up` beside Docker Compose starting the same containers.

COMPOSE names the program, if it is not `docker compose`. It needs version 2, for `--wait`.
"""

import json
import os
import shlex
import shutil
import subprocess
import uuid
from pathlib import Path

from timing import Stopwatch, scratch, tesela

RUNS = 3
COMPOSE = "docker compose up --wait"
ROOT = Path(__file__).parents[1]


def docker(*args):
    return subprocess.run(["docker", *args], check=True, stdout=subprocess.PIPE, text=True).stdout


def builds(watch, folder):
    """On a copy whose recipes nobody has built, with an empty cache of wheels."""
    copy, saved = folder / "copy", os.environ.copy()
    for part in ("orchestrator", "services", "images"):
        shutil.copytree(ROOT / part, copy / part)
    recipe = copy / "images/container/foundation.Dockerfile"
    recipe.write_text(recipe.read_text().replace("\nRUN ", f"\nRUN : {uuid.uuid4()} && "))
    os.environ["PYTHONPATH"] = f"{copy}/orchestrator:{copy}/services"
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    before = set(docker("images", "--format={{.Repository}}:{{.Tag}}", "tesela/*").split())
    with watch.timing("image build: cold, on a base that is there"):
        tesela("image", "build")
    with watch.timing("image build: nothing changed"):
        tesela("image", "build")
    with (copy / "services/tesela_services/storage/service.py").open("a") as source:
        source.write("# changed\n")
    with watch.timing("image build: one service's code changed"):
        tesela("image", "build")
    os.environ.clear()
    os.environ.update(saved)
    docker(
        "rmi",
        *set(docker("images", "--format={{.Repository}}:{{.Tag}}", "tesela/*").split()) - before,
    )


def as_compose(containers):
    """The same images, volumes, networks, limits and order, with a health check each second."""
    services, needs = {}, {"registry": [], "storage": ["centre-identifier", "{site}-indexer"]}
    for one in containers:
        labels, host = one["Config"]["Labels"], one["HostConfig"]
        site, name = labels["org.tesela.site"], labels["org.tesela.service"]
        networks = one["NetworkSettings"]["Networks"]
        services[f"{site}-{name}"] = {
            "image": one["Image"],
            "volumes": [f"{one['Mounts'][0]['Name']}:/srv/tesela"],
            "networks": {key: {"aliases": value["Aliases"]} for key, value in networks.items()},
            "ports": [
                f"127.0.0.1:{p[0]['HostPort']}:{key}"
                for key, p in (host["PortBindings"] or {}).items()
            ],
            "mem_limit": host["Memory"],
            "read_only": True,
            "init": True,
            "cap_drop": ["ALL"],
            "healthcheck": {"interval": "1s"},
            "depends_on": {
                need.format(site=site): {"condition": "service_healthy"}
                for need in needs.get(name, ["centre-registry"])
            },
        }
    return {
        "name": "tesela-bench",
        "services": services,
        "networks": {
            name: {"external": True} for one in services.values() for name in one["networks"]
        },
        "volumes": {
            one["volumes"][0].split(":")[0]: {"external": True} for one in services.values()
        },
    }


def main():
    watch = Stopwatch()
    compose = shlex.split(os.environ.get("COMPOSE", "docker compose"))
    subprocess.run([*compose, "version"], check=True)
    tesela("image", "build")
    for image in json.loads(tesela("image", "list", "--json"))["images"]:
        if image["current"]:
            print(f"{image['service']:12} {image['size'] / 1e6:.0f} MB")
    for _ in range(RUNS):
        with scratch() as folder:
            inventory, file = folder / "federation.yaml", folder / "compose.json"
            inventory.write_text("vo: bench\ntarget: docker\nsites: [a, b, c]\n")
            with watch.timing("up: three sites, from nothing to checked"):
                tesela("up", inventory)
            ids = docker("ps", "-q", "--filter=label=org.tesela.vo=bench").split()
            file.write_text(json.dumps(as_compose(json.loads(docker("inspect", *ids)))))
            docker("rm", "-f", *ids)
            try:
                with watch.timing(COMPOSE):
                    subprocess.run(
                        [*compose, "-f", file, "up", "--wait"], check=True, capture_output=True
                    )
            finally:
                subprocess.run([*compose, "-f", file, "down"], check=True, capture_output=True)
    with scratch() as folder:
        builds(watch, folder)
    watch.report(base=COMPOSE)


if __name__ == "__main__":
    main()
