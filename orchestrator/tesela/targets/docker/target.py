import contextlib
import io
import json
import tarfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Self

from pydantic import Field, model_validator

from tesela_services.contract.config import CERTIFICATE, CONFIG, IDENTITY
from tesela_services.contract.errors import Problem, Unreachable
from tesela_services.contract.names import Ref

from ...images.build import Builder, pull
from ...images.docker_engine import Engine, archive, if_present
from ...images.recipes import HOME, USER, VOLUME, Recipe, base_image
from ...parsing.fields import Name, Network, Section, unknown
from ...planning.desired import Instance, Topology, federation_alias, site_alias
from ...planning.observed import Found
from ...planning.routing import is_loopback
from ...spec.description import Description, ImageName, shipped_descriptions
from ..base import Owner, Target
from ..following import Follower
from ..preflight import require_free_ports
from .following import OfContainer
from .labels import DIGEST, NETWORKS, OWNER, VO, Labels, ref_of
from .networks import Networks

STOP_SECONDS = 10
_SCRATCH = "rw,noexec,nosuid,size=64m"
_LOGGING = {"Type": "json-file", "Config": {"max-size": "16m", "max-file": "2"}}
_CLEANER = ".rm"


class DockerOptions(Section):
    base: ImageName | None = Field(None, description="The image that Tesela's are built on.")
    images: dict[Name, ImageName] = Field({}, description="By service: one to run instead.")
    subnet: Network | None = Field(None, description="The range that networks are cut from.")

    @model_validator(mode="after")
    def _known_services(self) -> Self:
        for name in self.images.keys() - shipped_descriptions().keys():
            raise unknown("service", name, list(shipped_descriptions()), "images", name)
        return self


class DockerTarget(Target):
    Options = DockerOptions
    options: DockerOptions
    prerequisite = "Docker"

    def __init__(self, owner: Owner, options: DockerOptions) -> None:
        super().__init__(owner, options)
        self._engine, self._labels = Engine(), Labels(owner)
        self._networks = Networks(self._engine, self._labels, options.subnet)

    @classmethod
    def check_prerequisite(cls) -> str:
        with Engine().doing("ask for its version") as api:
            return f"engine {api.version()['Version']}"

    def _name(self, ref: Ref) -> str:
        """Of its container, and of the volume that holds its home."""
        return self._labels.name(ref.site, ref.service)

    def _id(self, ref: Ref) -> str:
        """Its container is the one with its labels, whatever that is called by now."""
        with self._engine.doing(f"look for {ref}") as api:
            found = self._containers(api, ref)
        return str(found[0]["Id"]) if found else self._name(ref)

    def _containers(self, api: Any, only: Ref | None = None) -> list[Any]:
        return self._labels.find(partial(api.containers, all=True), only)

    def _volumes(self, api: Any, only: Ref | None = None) -> list[Any]:
        return self._labels.find(lambda filters: api.volumes(filters)["Volumes"] or (), only)

    def _image(self, description: Description) -> str | Recipe:
        ready = self.options.images.get(description.name) or description.image
        return ready or Recipe(description, base_image(self.options.base))

    def engine(self) -> str:
        with contextlib.suppress(Problem), self._engine.doing("ask for its id") as api:
            return str(api.info().get("ID", ""))
        return ""

    def topology(self) -> Topology:
        gateway = None
        with contextlib.suppress(Unreachable):
            gateway = self._networks.existing().get(self._networks.federation, {}).get("Gateway")
        return Topology(contained=True, gateway=gateway)

    def software(self, description: Description) -> str:
        """The image's digest, so a tag that moves later changes nothing that runs."""
        image = self._image(description)
        with contextlib.suppress(Unreachable):
            found = self._engine.image(image if isinstance(image, str) else image.tag)
            return found["Id"] if found else ""
        return ""

    def _inspect(self, name: str) -> dict[str, Any] | None:
        with self._engine.doing(f"look at {name}") as api, if_present():
            return dict(api.inspect_container(name))
        return None

    def observe(self, only: Ref | None = None) -> list[Found]:
        if only and (container := self._inspect(self._id(only))):
            return [_found(container)]
        with self._engine.doing("list containers") as api:
            volumes = self._volumes(api, only)
            listed = self._containers(api, only)
        data = (ref_of(volume["Labels"]) for volume in volumes)
        found = [Found(site=ref.site, service=ref.service, state="retired") for ref in data]
        found += map(_found, filter(None, (self._inspect(one["Id"]) for one in listed)))
        return list({one.ref: one for one in found}.values())

    def former_labels(self, ca: str) -> list[str]:
        with self._engine.doing("list containers") as api:
            if self._volumes(api):
                return []
            namesakes = api.containers(all=True, filters={"label": f"{VO}={self.owner.vo}"})
        by_label = {one["Labels"][OWNER]: one["Id"] for one in namesakes}
        configs = {label: self._read(one, CONFIG, "a service") for label, one in by_label.items()}
        trusted = json.dumps(ca).encode()
        return [label for label, config in configs.items() if ca and trusted in (config or b"")]

    def preflight(self, instance: Instance) -> None:
        description = instance.description
        if not (
            description.module or description.packages or isinstance(self._image(description), str)
        ):
            raise Problem(
                f"cannot start {instance} on Docker: it has no image",
                f"add `image` or `packages` to {instance.service}.yaml",
            )
        if not instance.hidden:
            container = self._inspect(self._id(instance))
            running = container and container["State"]["Running"]
            held = container["HostConfig"]["PortBindings"] or {} if container and running else {}
            require_free_ports(instance, {int(port.partition("/")[0]) for port in held})

    def prepare(self, instances: Sequence[Instance], notify: Callable[[str], None]) -> None:
        images = [
            self._image(one)
            for one in {
                (i.service, i.description.software): i.description
                for i in instances
                if not i.known_digest
            }.values()
        ]
        for name in (one for one in images if isinstance(one, str)):
            pull(self._engine, name)
        Builder(self._engine, notify).ensure([one for one in images if isinstance(one, Recipe)])
        sites = dict.fromkeys(instance.site for instance in instances)
        confined = {(one.site, name) for one in instances for name in _enclosures(one)}
        self._networks.ensure(sites, {one.site for one in instances if _dials_out(one)}, confined)

    def start(self, instance: Instance) -> None:
        name, networks = self._name(instance), self._networks.existing()
        container = self._inspect(self._id(instance))
        found = _found(container) if container else None
        with self._engine.doing(f"start {instance}") as api:
            enrolled = found is not None and found.state != "retired"
            if container and enrolled and self._fits(container, instance):
                api.start(container["Id"])
                return
            self.retire(instance)
            self._create(instance)
            files = (
                self._stale(instance)
                | self._home(instance, networks)
                | ({} if enrolled else {CERTIFICATE: b""})
            )
            tree = {f"home/{path}": content for path, content in files.items()}
            api.put_archive(name, VOLUME, archive({"home": None, **tree}, USER, private=True))
            api.start(name)

    def _stale(self, instance: Instance) -> dict[str, bytes | None]:
        """Only a container can delete from a volume. If its image has no `rm`, they are emptied."""
        from docker.errors import APIError

        if not instance.stale:
            return {}
        with self._engine.doing(f"remove old files of {instance}") as api:
            bind = {self._name(instance): {"bind": VOLUME, "mode": "rw"}}
            container = api.create_container(
                instance.software,
                name=self._name(instance) + _CLEANER,
                entrypoint=["rm", "-f", *(f"{HOME}/{name}" for name in instance.stale)],
                user=f"{USER}:{USER}",
                host_config=api.create_host_config(
                    binds=bind, network_mode="none", cap_drop=["ALL"]
                ),
            )
            try:
                with contextlib.suppress(APIError):
                    api.start(container)
                    if api.wait(container)["StatusCode"] == 0:
                        return {}
            finally:
                api.remove_container(container, v=True, force=True)
        return dict.fromkeys(instance.stale, b"")

    def _fits(self, container: dict[str, Any], instance: Instance) -> bool:
        """A stopped one cannot start on a network that was pruned meanwhile, even if it is back."""
        with self._engine.doing("list networks") as api:
            # Podman 4 gives a network's name as its `NetworkID`.
            present = {
                one[key] for one in self._labels.find(api.networks) for key in ("Id", "Name")
            }
        attached = container["NetworkSettings"]["Networks"].values()
        alive = all(one["NetworkID"] in present for one in attached)
        return alive and _found(container).digest == instance.digest

    def _aliases(self, instance: Instance) -> dict[str, str]:
        """Its networks, with its name on each. Ports are published through the first."""
        enclosures = (self._networks.enclosure(instance.site, n) for n in _enclosures(instance))
        narrow = dict.fromkeys(enclosures, site_alias(instance))
        if instance.reaches is not None:
            return narrow
        wide = {} if instance.hidden else {self._networks.federation: federation_alias(instance)}
        if _dials_out(instance):
            wide = {self._networks.egress(instance.site): instance.service}
        return wide | {self._networks.of_site(instance.site): site_alias(instance)} | narrow

    def _create(self, instance: Instance) -> None:
        name, description = self._name(instance), instance.description
        labels = self._labels.of(instance.site, instance.service)
        published = {
            number: (instance.listen[port], number)
            for port, number in instance.config.ports.items()
            if not description.ports[port].private
        }
        (first, alias), *others = self._aliases(instance).items()
        with self._engine.doing(f"create {instance}") as api:
            api.create_volume(name, labels=labels)
            memory = f"{description.resources.memory_mb}m"
            confinement = api.create_host_config(
                binds={name: {"bind": VOLUME, "mode": "rw"}},
                port_bindings=published,
                network_mode=first,
                restart_policy={"Name": "unless-stopped"},
                mem_limit=memory,
                memswap_limit=memory,  # No swap, where keys and images would be in the clear.
                pids_limit=1024,
                read_only=True,
                tmpfs={"/tmp": _SCRATCH},
                cap_drop=["ALL"],
                security_opt=["no-new-privileges"],
                log_config=_LOGGING,
                init=True,
                # Else the engine would pass its questions on, and a name can carry data.
                dns=None if instance.reaches is None else ["127.0.0.1"],
                # A name server of Podman's can fall silent. The next must be asked before a
                # connection's deadline, which the resolver's default of 5 s would use up.
                dns_opt=["timeout:1", "attempts:5"] if self._engine.is_podman else None,
            )
            api.create_container(
                instance.software,
                name=name,
                entrypoint=list(instance.command) or None,
                environment=instance.env,
                user=f"{USER}:{USER}",
                working_dir=HOME,
                stop_timeout=STOP_SECONDS,
                ports=list(published),
                labels=labels
                | {DIGEST: instance.digest, NETWORKS: " ".join(sorted(self._aliases(instance)))},
                host_config=confinement,
                networking_config={"EndpointsConfig": {first: {"Aliases": [alias]}}},
                # Tesela's services talk only to each other, and a proxy's URL can hold a password.
                use_config_proxy=not instance.role and instance.reaches is None,
            )
            for network, alias in others:
                api.connect_container_to_network(name, network, aliases=[alias])

    def _home(
        self, instance: Instance, networks: dict[str, dict[str, str]]
    ) -> dict[str, bytes | None]:
        sources = [networks[self._networks.of_site(instance.site)]["Subnet"]]
        # Some engines make every caller of a published port look like the gateway.
        if all(map(is_loopback, instance.listen.values())):
            sources.append(networks[self._networks.federation]["Gateway"])
        config = instance.config.model_copy(update={"local_sources": tuple(sources)})
        folders: dict[str, bytes | None] = dict.fromkeys((IDENTITY, *instance.description.volumes))
        files = {name: text.encode() for name, text in instance.files.items()}
        return folders | files | {CONFIG: config.model_dump_json().encode()}

    def stop(self, ref: Ref) -> None:
        with self._engine.doing(f"stop {ref}") as api, if_present():
            api.stop(self._id(ref), timeout=STOP_SECONDS)

    def retire(self, ref: Ref) -> None:
        self.stop(ref)
        with self._engine.doing(f"remove {ref}") as api, if_present():
            api.remove_container(self._id(ref), v=True, force=True)
        self._remove_cleaner(self._name(ref))

    def _remove_cleaner(self, volume: str) -> None:
        """One that a killed command left would keep the volume in use."""
        with self._engine.doing(f"free {volume}") as api, if_present():
            api.remove_container(volume + _CLEANER, v=True, force=True)

    def erase(self, ref: Ref) -> list[str]:
        self.retire(ref)
        with self._engine.doing(f"delete the data of {ref}") as api, if_present():
            api.remove_volume(self._name(ref))
        return []

    def read(self, ref: Ref, name: str) -> bytes | None:
        return self._read(self._id(ref), name, str(ref))

    def _read(self, container: str, name: str, whose: str) -> bytes | None:
        with self._engine.doing(f"read from {whose}") as api, if_present():
            chunks, _ = api.get_archive(container, f"{HOME}/{name}")
            with tarfile.open(fileobj=io.BytesIO(b"".join(chunks))) as tar:
                files = [tar.extractfile(entry) for entry in tar if entry.isreg()]
                return files[0].read() if files and files[0] else None
        return None

    def write(self, ref: Ref, name: str, content: bytes) -> None:
        with self._engine.doing(f"write to {ref}") as api:
            # Readable by all, since the engine sets its owner last. The folder is private.
            api.put_archive(self._id(ref), HOME, archive({name: content}, USER))

    def health(self, instance: Instance) -> str:
        container = self._inspect(self._id(instance)) or {}
        form, *words = (container.get("Config", {}).get("Healthcheck") or {}).get("Test") or [
            "NONE"
        ]
        if form == "NONE":
            return ""  # That it runs is all that is known.
        with self._engine.doing(f"ask {instance} for its health") as api:
            run = api.exec_create(container["Id"], words if form == "CMD" else ["sh", "-c", *words])
            said = api.exec_start(run).decode(errors="replace").strip()
            return (
                (said or "it fails its health check") if api.exec_inspect(run)["ExitCode"] else ""
            )

    def logs(self, ref: Ref, lines: int) -> list[str]:
        with self._engine.doing(f"read the log of {ref}") as api, if_present():
            return bytes(api.logs(self._id(ref), tail=lines)).decode(errors="replace").splitlines()
        return []

    def follow(self, ref: Ref, lines: int) -> Follower:
        return OfContainer(self._engine, partial(self._id, ref), f"read the log of {ref}", lines)

    def clean_up(self) -> None:
        sites = {found.site for found in self.observe() if found.state != "retired"}
        needed = {self._networks.of_site(site) for site in sites}
        needed |= {self._networks.egress(site) for site in sites}
        with self._engine.doing("list containers") as api:
            labels = (one["Labels"].get(NETWORKS, "") for one in self._containers(api))
            needed.update(" ".join(labels).split())
        if sites:
            needed.add(self._networks.federation)
        self._networks.remove(self._networks.existing().keys() - needed)

    def destroy(self) -> list[str]:
        with self._engine.doing("remove containers") as api, ThreadPoolExecutor(8) as pool:

            def remove(container: Any) -> None:
                with if_present():
                    api.remove_container(container["Id"], v=True, force=True)

            list(pool.map(remove, self._containers(api)))
            for volume in self._volumes(api):
                self._remove_cleaner(volume["Name"])
                api.remove_volume(volume["Name"])
        self._networks.remove(self._networks.existing())
        return []


def _enclosures(instance: Instance) -> tuple[str, ...]:
    return instance.confines if instance.reaches is None else (instance.service,)


def _dials_out(instance: Instance) -> bool:
    return instance.hidden and instance.dials_out


def _found(container: dict[str, Any]) -> Found:
    state, labels = container["State"], container["Config"]["Labels"]
    ref, ending = ref_of(labels), f"exited with {state['ExitCode']}"
    if state["OOMKilled"]:
        ending = "ran out of memory"
    fields: dict[str, dict[str, Any]] = {
        "running": {"state": "running", "pid": state["Pid"]},
        "paused": {"state": "running", "pid": state["Pid"]},
        "restarting": {"state": "crashed", "detail": ending},
        "stopping": {"state": "running", "pid": state["Pid"]},  # Podman's
        "stopped": {"state": "crashed", "detail": ending},  # Podman's, until it restarts it
        "exited": {"state": "stopped", "exit_code": state["ExitCode"]},
    }
    # One that never started may lack its files, so it is made again.
    rest = fields.get(state["Status"], {"state": "retired"})
    if state["Status"] in ("created", "initialized") and container["RestartCount"]:
        rest = {"state": "crashed", "detail": "ended, and is being restarted"}
    rest["restarts"] = container["RestartCount"]
    # One that was taken off a network, or put on another, is no longer what was asked for.
    wired = sorted(container["NetworkSettings"]["Networks"]) == labels[NETWORKS].split()
    return Found(site=ref.site, service=ref.service, digest=labels[DIGEST] if wired else "", **rest)
