"""The inventory: one VO, its centre and its sites."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from tesela_services.contract.certificates import SERVICE_LIFETIME
from tesela_services.contract.config import HANG_SECONDS
from tesela_services.contract.messages import MAX_KEY_HOLDERS
from tesela_services.contract.names import CENTRE, Role
from tesela_services.contract.stores import ON_A_SERVER, Store

from .durations import seconds_of
from .fields import (
    AeTitle,
    AnyCase,
    Host,
    IpAddress,
    Name,
    NamesOrMapping,
    Network,
    OneOrMore,
    Port,
    Section,
    matching,
    mistake,
    unknown,
)
from .pacs import Certificates, Pacs, Peer
from .portal import Portal
from .stores import S3, Backend, Engine, Postgresql, Tier

MAX_SITES = 500
MAX_REPLICAS = 32
MIN_CERTIFICATE_SECONDS, MAX_CERTIFICATE_DAYS = 3, 366
JOINED = "joined"  # the target of a place that somebody else runs
MACHINE = "machine"  # stands where a service's name would, for a place's machine itself
_MAKE_MACHINES = ("kvm", "aws")  # one for each place, unless places name the same


class TargetChoice(Section):
    """Where services run. The other keys are the target's own."""

    model_config = ConfigDict(extra="allow")

    kind: Name

    @property
    def key(self) -> str:
        """Choices with one key are one place to run things, whatever their other options."""
        options = self.model_extra or {}
        where = ":".join(str(options[name]) for name in ("host", "port") if options.get(name))
        where = where or str(options.get("machine") or "").lower()
        return f"{self.kind} {where}".strip()


Target = Annotated[
    TargetChoice,
    BeforeValidator(
        lambda value: {"kind": value} if isinstance(value, str) else value,
        json_schema_input_type=str | TargetChoice,
    ),
]


Origin = Annotated[
    str,
    AnyCase,
    matching(r"\*|https?://[\w.:\[\]-]+", "an origin", "write https://HOST[:PORT], with no path"),
]


class Caller(Section):
    host: Network = Field(description="The IP address or network that it calls from.")
    ae_title: AeTitle | None = Field(None, description="Its calling AE title; any, if left out.")


class Service(Section):
    https_port: Port | None = Field(None, description="Chosen once and kept, if left out.")


class DicomService(Service):
    dimse_port: Port | None = Field(None, description="Chosen once and kept, if left out.")
    ae_title: AeTitle | None = None
    callers: tuple[Caller, ...] | None = Field(
        None, max_length=1000, description="Who may use the DIMSE port; loopback, if left out."
    )
    destinations: tuple[Peer, ...] | None = Field(
        None, max_length=1000, description="Where C-MOVE may send."
    )
    dimse_tls: bool | None = None
    dimse_client_ca: Certificates | None = Field(
        None, description="With TLS: whose callers, in PEM."
    )
    cors: Annotated[tuple[Origin, ...], OneOrMore] | None = Field(
        None, description="The web pages that may call it."
    )


class Replicas(Section):
    min: int = Field(1, ge=1, le=MAX_REPLICAS)
    max: int | None = Field(None, ge=1, le=MAX_REPLICAS, description="As `min`, if left out.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.max and self.max < self.min:
            raise mistake("`max` is below `min`", "raise it, or lower `min`", "max")
        return self


class Elastic(Section):
    replicas: (
        Annotated[
            Replicas,
            BeforeValidator(
                lambda value: value if isinstance(value, dict | Replicas) else {"min": value},
                json_schema_input_type=int | Replicas,
            ),
        ]
        | None
    ) = Field(None, description="`tesela watch` moves between the two with the load.")


class Broker(DicomService, Elastic):
    pass


class Replicated(Service, Elastic):
    pass


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


class Storage(DicomService, Elastic):
    pacs_hosts: Annotated[tuple[Host, ...], OneOrMore] | None = Field(
        None, description="The only hosts that may be attached through it."
    )
    backend: Backend | None = None
    tiers: Annotated[tuple[Tier, ...], BeforeValidator(_listed)] | None = Field(
        None, description="Where studies go as they age."
    )
    s3: S3 | None = None


class Indexer(Service, Elastic):
    engine: Engine | None = None


class Relay(Section):
    address: Host | None = Field(None, description="Where distant sites dial the centre.")
    tunnel_port: Port | None = Field(None, description="Chosen once and kept, if left out.")
    listen: IpAddress | None = Field(None, description="The address to bind; all, by default.")


class Link(Section):
    proxy: Annotated[str, matching(r"http://\S+", "a proxy", "write http://HOST:PORT")] | None = (
        None
    )


class Place(Section):
    """What the centre and a site have in common."""

    target: Target | None = None
    listen: IpAddress | None = Field(None, description="The address to bind; loopback by default.")
    advertise: Annotated[tuple[Host, ...], OneOrMore] = Field(
        (), max_length=20, description="Names for the certificates. Others dial the first."
    )
    services: Annotated[dict[Name, dict[str, str] | None], NamesOrMapping] = Field(
        {}, description="Your own services, each described in NAME.yaml, with their settings."
    )
    keyserver: Service | None = None

    @property
    def secrets(self) -> dict[Role, tuple[str, ...]]:
        """Where each is read from, by the role of the service that is given it."""
        return {}

    def settings_of(self, service: str) -> dict[str, Any]:
        if service in self.services:
            return dict(self.services[service] or {})
        section: Section | None = getattr(self, service, None)
        if section is None or isinstance(section, Postgresql):
            return {}
        # What says where things are stored is in `stores`.
        stored = {"backend", "tiers", "s3", "engine"}
        return section.model_dump(mode="json", exclude_none=True, exclude=stored)

    def path_of(self, site: str, service: str) -> tuple[str, ...]:
        """Where a service's settings stand in the file."""
        own = ("services",) if service in self.services else ()
        return (*place_path(site), *own, service)


class Site(Place):
    storage: Storage | None = None
    indexer: Indexer | None = None
    link: Link | None = None
    postgresql: Postgresql | None = None

    @property
    def stores(self) -> dict[Role, tuple[Store, ...]]:
        """By the role of the service that uses them. New objects go to the first."""
        storage = self.storage or Storage.model_validate({})
        tiers = sorted((seconds_of(one.after), one.backend) for one in storage.tiers or ())
        backends = [(0, storage.backend or "filesystem"), *tiers]
        return {
            "archive": tuple(self._store(kind, age) for age, kind in backends),
            "index": (self._store((self.indexer and self.indexer.engine) or "sqlite"),),
        }

    @property
    def secrets(self) -> dict[Role, tuple[str, ...]]:
        stores = self.stores.items()
        return {role: tuple(name for one in its for name in one.secrets) for role, its in stores}

    def _store(self, kind: str, age: int = 0) -> Store:
        where: dict[str, Any] = {}
        if kind == "postgresql" and self.postgresql:
            where = {name: self.postgresql.secret(name) for name in ("url", "replica_url")}
        if kind == "s3" and self.storage and (s3 := self.storage.s3):
            where = s3.model_dump(exclude_none=True) | {"credentials": s3.secret("credentials")}
        return Store(kind=kind, after_seconds=age, **where)

    @model_validator(mode="after")
    def _stores_fit(self) -> Self:
        if not (self.storage or self.indexer or self.postgresql):
            return self
        backends, engines = ([one.kind for one in its] for its in self.stores.values())
        if len({*backends}) < len(backends):
            raise mistake("a backend is in two tiers", "give each its own", "storage", "tiers")
        for name, its, kinds in (
            ("storage", self.storage, backends),
            ("indexer", self.indexer, engines),
        ):
            several = its and its.replicas and (its.replicas.max or its.replicas.min) > 1
            if several and (alone := [kind for kind in kinds if kind not in ON_A_SERVER]):
                use = "s3 or postgresql" if name == "storage" else "postgresql"
                raise mistake(f"replicas cannot share {alone[0]}", f"use {use}", name, "replicas")
        if self.postgresql and "postgresql" not in backends + engines:
            raise mistake(
                "nothing uses PostgreSQL", "set an engine or a backend to it", "postgresql"
            )
        if self.storage and self.storage.s3 and "s3" not in backends:
            raise mistake("nothing uses S3", "set `backend: s3`, or a tier", "storage", "s3")
        return self


class Centre(Place):
    broker: Broker | None = None
    registry: Service | None = None
    ontology: Replicated | None = None
    identifier: Replicated | None = None
    relay: Relay | None = None
    portal: Portal | None = None

    @property
    def secrets(self) -> dict[Role, tuple[str, ...]]:
        return {"portal": self.portal.secrets if self.portal else ()}


class Keys(Section):
    threshold: int = Field(2, description="How many key servers it takes to rebuild a site's key.")


class Healing(Section):
    hang_seconds: int = Field(
        HANG_SECONDS, ge=2, le=3600, description="A service that is stuck this long is replaced."
    )


def _lifetime(value: object) -> object:
    if not MIN_CERTIFICATE_SECONDS <= seconds_of(str(value)) <= MAX_CERTIFICATE_DAYS * 86400:
        raise mistake(
            "cannot use that as the lifetime of certificates",
            f"write one from {MIN_CERTIFICATE_SECONDS}s to {MAX_CERTIFICATE_DAYS}d, such as 12h",
        )
    return value


class Renewal(Section):
    lifetime: Annotated[str, BeforeValidator(_lifetime)] = Field(
        f"{SERVICE_LIFETIME.days}d",
        description="Of services' certificates, which are renewed after a third of it.",
    )


TemplateName = Annotated[
    str,
    AnyCase,
    matching(r"[a-z0-9][a-z0-9_.: -]{0,63}", "a template's name", "see `tesela template list`"),
]


class Group(Section):
    members: Annotated[tuple[Name, ...], OneOrMore] = Field((), description="Sites and archives.")
    templates: Annotated[tuple[TemplateName, ...], OneOrMore] | None = Field(
        None, description="The only ones whose reports its users see."
    )


GroupOrMembers = Annotated[
    Group,
    BeforeValidator(
        lambda value: value if isinstance(value, dict | Group) else {"members": value},
        json_schema_input_type=str | list[str] | Group,
    ),
]


class Inventory(Section):
    vo: Name = Field(description="The name of the virtual organisation.")
    target: Target = Field(
        default_factory=lambda: TargetChoice(kind="local"),
        description="The default for the centre and every site.",
    )
    keys: Keys = Field(default_factory=lambda: Keys(threshold=2))
    certificates: Renewal = Field(default_factory=lambda: Renewal.model_validate({}))
    healing: Healing = Field(default_factory=lambda: Healing.model_validate({}))
    centre: Centre = Field(default_factory=lambda: Centre.model_validate({}))
    sites: Annotated[dict[Name, Site], NamesOrMapping] = {}
    pacs: dict[Name, Pacs] = Field(
        {}, max_length=MAX_SITES, description="Existing archives, searched where they are."
    )
    groups: dict[Name, GroupOrMembers] = Field(
        {}, description="Sites and archives, to narrow a search or to limit a token to."
    )
    templates: Annotated[tuple[str, ...], OneOrMore] = Field(
        (), max_length=200, description="Report templates: files, or the names of shipped ones."
    )

    @property
    def places(self) -> dict[str, Place]:
        return {CENTRE: self.centre, **self.sites}

    def target_of(self, site: str) -> TargetChoice:
        choice = (self.centre if site == CENTRE else self.sites[site]).target or self.target
        if choice.kind not in _MAKE_MACHINES:
            return choice
        defaults = self.target.model_dump() if self.target.kind == choice.kind else {}
        options = defaults | choice.model_dump()
        return TargetChoice(**options | {"machine": options.get("machine") or site})

    def targets(self) -> dict[str, TargetChoice]:
        """Those in use, by key. An option that is given once holds wherever its target is used."""
        options: dict[str, dict[str, Any]] = {}
        if self.target.kind not in _MAKE_MACHINES:
            options[self.target.key] = self.target.model_dump()
        for site in self.places:
            known = options.setdefault(self.target_of(site).key, {})
            for name, value in self.target_of(site).model_dump().items():
                if known.setdefault(name, value) != value:
                    raise mistake(
                        f"the option {name} differs from that of the same target elsewhere",
                        "give it in one place",
                        *place_path(site),
                        "target",
                    )
        return {
            key: TargetChoice(**options[key])
            for key in (self.target_of(s).key for s in self.places)
        }

    def _check_names(self) -> None:
        for name, pacs in self.pacs.items():
            if name in self.places:
                raise mistake(
                    f'"{name}" is the name of a site or of the centre',
                    "rename the archive",
                    "pacs",
                    name,
                )
            via = self.sites.get(pacs.via or "")
            reacher = via.storage if via else self.centre.broker
            replicas = reacher.replicas if reacher else None
            several = replicas and (replicas.max or replicas.min) > 1
            if several and pacs.dimse and pacs.dimse.move_port:
                raise mistake(
                    "replicas cannot share one `move_port`",
                    "attach it `via` another place, or leave out `move_port` to use C-GET",
                    "pacs",
                    name,
                )
            if pacs.via and pacs.via not in self.places:
                raise unknown("site", pacs.via, list(self.sites), "pacs", name, "via")
        for title, group in self.groups.items():
            if group.templates is not None and "members" not in group.model_fields_set:
                raise mistake("the group has no `members`", "list its sites", "groups", title)
            for at, name in enumerate(group.members):
                if name not in self.sites and name not in self.pacs:
                    raise unknown(
                        "site or archive", name, [*self.sites, *self.pacs], "groups", title, at
                    )
                if name in self.pacs and group.templates is not None:
                    raise mistake(
                        f"the reports of the archive {name} cannot be told apart by template",
                        "put it in a group without `templates`",
                        "groups",
                        title,
                    )

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.targets()
        self._check_names()
        if CENTRE in self.sites:
            raise mistake(
                f'a site cannot be called "{CENTRE}"',
                "rename it; settings for the centre go under `centre:`, beside `sites:`",
                "sites",
                CENTRE,
            )
        for name, site in self.sites.items():
            unnamed = site.storage and any(
                s.kind == "s3" and not s.bucket for s in site.stores["archive"]
            )
            if unnamed and self.target_of(name).kind != "aws":
                remedy = "add `s3: {bucket: NAME}`"
                raise mistake("the s3 backend needs a bucket", remedy, "sites", name, "storage")
        if len(self.sites) > MAX_SITES:
            raise mistake(f"there are over {MAX_SITES} sites", "split the VO in two", "sites")
        holders = max(2, min(MAX_KEY_HOLDERS, len(self.sites) + 1))
        if not 2 <= self.keys.threshold <= holders:
            raise mistake(
                f"a threshold of {self.keys.threshold} is impossible: a key is shared among "
                f"{holders} key servers here, and one alone must not be enough",
                "set keys.threshold to 2" + (f", or at most {holders}" if holders > 2 else ""),
                "keys",
                "threshold",
            )
        return self


def place_path(site: str) -> tuple[str, ...]:
    return (CENTRE,) if site == CENTRE else ("sites", site)
