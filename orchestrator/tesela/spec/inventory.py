"""The inventory: one VO, its centre and its sites."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from tesela_services.contract.certificates import SERVICE_LIFETIME
from tesela_services.contract.config import HANG_SECONDS
from tesela_services.contract.messages import MAX_KEY_HOLDERS, MAX_SITES
from tesela_services.contract.names import CENTRE, Role
from tesela_services.contract.sign_in import GROUP

from ..parsing.document import quoted
from ..parsing.durations import seconds_of
from ..parsing.fields import (
    AnyCase,
    GrowingSection,
    Name,
    NamesOrMapping,
    OneOrMore,
    Section,
    matching,
    mistake,
    unknown,
)
from .alerts import Destinations, secrets_of
from .description import shipped_descriptions
from .pacs import Pacs
from .places import Centre, PlaceSpec, Site, place_path
from .sign_in import People, SignIn, person_key
from .store_address import StateAddress
from .targets import DEFAULT_TARGET, TargetChoice, TargetOrKind

MIN_CERTIFICATE_SECONDS, MAX_CERTIFICATE_DAYS = 3, 366
MACHINE = "machine"  # stands where a service's name would, for a place's machine itself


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


class Inventory(GrowingSection):
    added = ("alerts", "sign_in", "people", "state")

    # Only for the schema and for errors: the files are merged before this model sees them.
    extends: str | None = Field(None, exclude=True, description="A file that this one adds to.")
    vo: Name = Field(description="The name of the virtual organisation.")
    state: StateAddress | None = Field(None, description="The bucket or folder that a team shares.")
    target: TargetOrKind = Field(
        default_factory=lambda: TargetChoice(kind=DEFAULT_TARGET),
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
    alerts: Destinations | None = Field(
        None, description="Apprise URLs, env:VARIABLE or file:PATH: where alerts go."
    )
    sign_in: SignIn | None = Field(None, description="The OpenID provider, for single sign-on.")
    people: People | None = Field(None, description='Who may sign in: addresses, or "group:NAME".')

    def secrets_at(self, site: str) -> dict[Role, tuple[str, ...]]:
        """Where each is read from, by the role of the service that is given it."""
        secrets = self.place(site).secrets
        if site == CENTRE and self.sign_in and (name := self.sign_in.secret("client_secret")):
            secrets |= {"authority": (*secrets.get("authority", ()), name)}
        for role, url in self.diskless_at(site).items():
            secrets |= {role: tuple(dict.fromkeys((*secrets.get(role, ()), url)))}
        return secrets

    def records_at(self, site: str) -> str | None:
        """The secret with the URL of the PostgreSQL that keeps this place's records, if any."""
        if site == CENTRE:
            return self.centre.postgresql.secret("url") if self.centre.postgresql else None
        database = self.sites[site].postgresql
        if not database or database.records is False or self.sites[site].needs_disk_for:
            return None
        is_wanted = database.records or self.target_of(site).traits.spreads_replicas
        return database.secret("url") if is_wanted else None

    def diskless_at(self, site: str) -> dict[Role, str]:
        """The roles whose records are in PostgreSQL, each with the secret that has its URL."""
        if not (url := self.records_at(site)):
            return {}
        # What runs everywhere keeps its disk at a site: a key's share stays apart from the objects.
        scopes = ("centre", "everywhere") if site == CENTRE else ("site",)
        able = (one for one in shipped_descriptions().values() if one.records)
        return {one.role: url for one in able if one.role and one.scope in scopes}

    @property
    def places(self) -> dict[str, PlaceSpec]:
        return {CENTRE: self.centre, **self.sites}

    def place(self, name: str) -> PlaceSpec:
        return self.centre if name == CENTRE else self.sites[name]

    def alerts_of(self, place: str) -> tuple[str, ...]:
        return (self.alerts if place == CENTRE else self.sites[place].alerts) or ()

    def alert_secrets(self, *places: str) -> dict[str, str]:
        """Of these places, or of all. By name: the URL, if it is written here."""
        named = (secrets_of(place, self.alerts_of(place)) for place in places or self.places)
        return {name: url for its in named for name, url in its.items()}

    def target_of(self, site: str) -> TargetChoice:
        choice = self.place(site).target or self.target
        if not choice.traits.machine_per_place:
            return choice
        defaults = self.target.model_dump() if self.target.kind == choice.kind else {}
        options = defaults | choice.model_dump()
        return TargetChoice(**options | {"machine": options.get("machine") or site})

    def is_joined(self, site: str) -> bool:
        """Whether somebody else runs it: a site to the lead, and the centre to a joined site."""
        return not self.target_of(site).traits.managed

    def targets(self) -> dict[str, TargetChoice]:
        """Those in use, by key. An option that is given once holds wherever its target is used."""
        options: dict[str, dict[str, Any]] = {}
        shared = {} if self.target.traits.machine_per_place else {self.target.key: self.target}
        for site in self.places:
            key = (choice := self.target_of(site)).key
            known = options.setdefault(key, shared.get(key, choice).model_dump())
            for name, value in choice.model_dump().items():
                if known.setdefault(name, value) != value:
                    cause = f"the option {name} differs from that of the same target elsewhere"
                    raise mistake(cause, "give it in one place", *place_path(site), "target")
        return {key: TargetChoice(**its) for key, its in options.items()}

    def _check_archives(self) -> None:
        for name, pacs in self.pacs.items():
            if name in self.places:
                cause = f'"{name}" is the name of a site or of the centre'
                raise mistake(cause, "rename the archive", "pacs", name)
            via = self.sites.get(pacs.via or "")
            reacher = via.storage if via else self.centre.broker
            replicas = reacher.replicas if reacher else None
            several = replicas and (replicas.max or replicas.min) > 1
            if several and pacs.dimse and pacs.dimse.move_port:
                remedy = "attach it `via` another place, or leave out `move_port` to use C-GET"
                raise mistake("replicas cannot share one `move_port`", remedy, "pacs", name)
            if pacs.via and pacs.via not in self.places:
                raise unknown("site", pacs.via, list(self.sites), "pacs", name, "via")

    def _check_replicas(self) -> None:
        centre = self.centre
        sections = (centre.registry, centre.keyserver, centre.portal, centre.relay)
        for name, section in zip(
            ("registry", "keyserver", "portal", "relay"), sections, strict=True
        ):
            if not (section and section.replicas):
                continue
            role = shipped_descriptions()[name].role
            if (section.replicas.max or section.replicas.min) > 1 and role not in self.diskless_at(
                CENTRE
            ):
                cause = f"replicas of the {name} need their records in PostgreSQL"
                remedy = "add `postgresql: {url_env: NAME}` under `centre:`"
                raise mistake(cause, remedy, CENTRE, name, "replicas")

    def _check_groups(self) -> None:
        known = dict.fromkeys([*self.sites, *self.pacs])
        for title, group in self.groups.items():
            if group.templates is not None and "members" not in group.model_fields_set:
                raise mistake("the group has no `members`", "list its sites", "groups", title)
            for at, name in enumerate(group.members):
                if name not in known:
                    raise unknown("site or archive", name, list(known), "groups", title, at)
                if name in self.pacs and group.templates is not None:
                    cause = f"the reports of the archive {name} cannot be told apart by template"
                    raise mistake(cause, "put it in a group without `templates`", "groups", title)

    def _check_people(self) -> None:
        for name, person in (self.people or {}).items():
            if not self.sign_in:
                raise mistake("people need a provider", "add `sign_in`, or remove them", "people")
            by_address = self.sign_in.user_claim in (None, "email")
            if by_address and "@" not in name and not person_key(name).startswith(GROUP):
                remedy = f'write one, or "{GROUP}NAME", or set `sign_in.user_claim`'
                raise mistake(f"{quoted(name)} is not an address", remedy, "people", name)
            for at, group in enumerate(person.groups or ()):
                if group not in self.groups:
                    raise unknown("group", group, list(self.groups), "people", name, "groups", at)

    @model_validator(mode="after")
    def _possible(self) -> Self:
        self.targets()
        self._check_archives()
        self._check_replicas()
        self._check_groups()
        self._check_people()
        if CENTRE in self.sites:
            remedy = "rename it; settings for the centre go under `centre:`, beside `sites:`"
            raise mistake(f'a site cannot be called "{CENTRE}"', remedy, "sites", CENTRE)
        for name, site in self.sites.items():
            if site.syslog and self.is_joined(name):
                cause = f"the admin of {name} chooses where its audit events go"
                raise mistake(cause, "ask them for `tesela join --syslog`", "sites", name, "syslog")
            if site.alerts and self.is_joined(name):
                cause = f"the admin of {name} chooses where its own alerts go"
                raise mistake(cause, "ask them for `tesela join --alert`", "sites", name, "alerts")
            stores = site.stores["archive"] if site.storage else ()
            unnamed = any(one.kind == "s3" and not one.bucket for one in stores)
            if unnamed and not self.target_of(name).traits.makes_buckets:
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
