"""The bodies of the routes that services offer to each other and to the orchestrator."""

import hashlib
from typing import Annotated

from pydantic import Field, StringConstraints

from .files import Model, Record
from .names import Address, Name, Ref, Role, UserRole
from .policy import Policy

MAX_SITES = 1000
MAX_KEY_HOLDERS = 5
MAX_TOKEN_SECONDS = 366 * 86400
MAX_INVITATION_SECONDS = 90 * 86400
_BY_SITE = ("revoked", "groups", "admins")  # of Trust, where each is in the order of its keys

Hex = Annotated[str, StringConstraints(pattern=r"^[0-9a-f]{1,256}$")]


class Member(Address):
    """A service in the directory, with the address at which the centre reaches it."""

    role: Role
    linked: bool = False  # reached through its site's link, so that the address is the relay's


class Directory(Record):
    members: tuple[Member, ...] = ()
    threshold: int = 2
    archives: dict[str, str] = {}  # attached ones, each with the place that reaches it
    groups: dict[str, tuple[str, ...]] = {}
    group_templates: dict[str, tuple[str, ...]] = {}  # of the groups that are limited to some
    # How many times longer than usual the slowest place takes.
    time_scale: int = Field(1, alias="patience")
    joining: tuple[Name, ...] = ()  # the sites that their own admins run
    # The registry's addition: sites that are listed but not there yet, and so miss no search.
    awaited: tuple[Name, ...] = ()

    @property
    def version(self) -> str:
        return _version(self)

    @property
    def listing(self) -> str:
        """The version of what the lead published."""
        return _version(self.model_copy(update={"awaited": ()}))


class Trust(Record):
    """Keys, revocations and groups, which let a service authorise without the registry."""

    token_key: str
    # For "site/service" or "site/*": certificates with a serial number up to this one are revoked.
    revoked: dict[str, int] = {}
    revoked_tokens: tuple[str, ...] = ()  # the ids of those that have yet to expire
    groups: dict[str, tuple[str, ...]] = {}
    group_templates: dict[str, tuple[str, ...]] = {}  # of the groups that are limited to some
    time_scale: int = Field(1, alias="patience")  # the directory's, for every service
    certificate_seconds: int | None = None
    generation: int = 0  # of the intermediate that signs now
    oldest_generation: int = 0  # those before it are retired
    # The key of each joined site's admin, whose certificate outlasts its intermediate's retirement.
    # And by `centre/operator-NAME`, each deputy's proof.
    admins: dict[str, str] = {}

    @property
    def version(self) -> str:
        return _version(self)


class TrustChange(Trust):
    """A Trust whose lists by site have only the entries that changed since an earlier one.

    Sent whole to every service, they would grow with the square of the number of sites.
    """

    gone: dict[str, tuple[str, ...]] | None = None  # by list; None if this is the whole Trust
    leads_to: str = ""  # the whole one's version

    @classmethod
    def between(cls, old: Trust, new: Trust) -> "TrustChange":
        fields, gone = dict(new), {}
        for name in _BY_SITE:
            before, now = getattr(old, name), fields[name]
            fields[name] = {key: one for key, one in now.items() if before.get(key) != one}
            gone[name] = tuple(key for key in before if key not in now)
        return cls(**fields, gone=gone, leads_to=new.version)

    def applied_to(self, old: Trust) -> Trust | None:
        """None if that does not give the version that was meant."""
        fields = {name: getattr(self, name) for name in Trust.model_fields}
        if self.gone is None:
            return Trust(**fields)
        for name in _BY_SITE:
            gone = set(self.gone.get(name, ()))
            merged = sorted((getattr(old, name) | fields[name]).items())
            fields[name] = {key: one for key, one in merged if key not in gone}
        return new if (new := Trust(**fields)).version == self.leads_to else None


def _version(document: Model) -> str:
    return hashlib.sha256(document.model_dump_json().encode()).hexdigest()[:16]


class Renewal(Model):
    request: str


class Enrolment(Ref):
    request: str
    names: tuple[str, ...] = Field(max_length=32)


class Certificate(Model):
    chain: str
    trust: Trust


class AdminRenewal(Renewal):
    site: Name


class Chain(Model):
    chain: str


class Candidate(Model):
    """The request of the registry's next intermediate, and the generation that it must follow."""

    request: str
    after: int


class RotationStatus(Model):
    """Progress of the members' move to the current intermediate CA."""

    generation: int
    oldest_generation: int
    expires: float
    behind: dict[str, float]  # the members on an older one, each with its certificate's end


class Greeting(Model):
    """The registry's public facts, with which a newcomer checks its invitation and its clock."""

    vo: str
    ca: str
    time: float
    generation: int = 0
    oldest_generation: int = 0


class InvitationRequest(Model):
    site: Name
    seconds: int = Field(gt=0, le=MAX_INVITATION_SECONDS)


class InvitationSecret(Model):
    secret: str
    expires: str


class Redemption(Model):
    site: Name
    secret: str
    request: str


class Held(Model):
    held: tuple[str, ...]


class TokenRequest(Model):
    role: UserRole
    user: str = Field(min_length=1, max_length=200)
    seconds: int = Field(gt=0, le=MAX_TOKEN_SECONDS)
    groups: tuple[Name, ...] = ()  # none means everywhere


class Token(Model):
    id: str
    token: str
    role: UserRole
    expires: str


class TokenEntry(Model):
    """The registry's record of a token, which is not enough to use it."""

    id: str
    user: str
    role: UserRole
    groups: tuple[str, ...]
    issued: str
    expires: str
    revoked: bool


class TokenList(Model):
    tokens: list[TokenEntry]


class TokenSelector(Model):
    """One token, or all of one user's."""

    id: str = ""
    user: str = ""


class BlockRequest(Model):
    count: int = Field(gt=0, le=10**9)


class Block(Model):
    """The UIDs `root.first` to `root.(first + count - 1)`, which nobody else was given."""

    root: str
    first: int
    count: int


class Share(Model):
    point: int = Field(ge=1, le=MAX_KEY_HOLDERS)
    value: Hex


class Sharing(Model):
    """One split of a site's key. Shares of different sharings do not combine."""

    id: Hex
    threshold: int
    holders: tuple[Address, ...]
    key: str = ""  # the id of the key that was split


class KeySplit(Sharing):
    unwiped: tuple[str, ...] = ()  # the places that still hold a share of an earlier sharing


class SharingRequest(Model):
    threshold: int = Field(ge=2, le=MAX_KEY_HOLDERS)
    holders: tuple[Name, ...] = Field(max_length=MAX_KEY_HOLDERS)
    # Where the new holders are, and those of the old ones that are still members.
    addresses: tuple[Address, ...]
    # False corrects the holders' addresses and keeps the shares.
    split: bool = True
    rotate: bool = False  # split a new key, which takes the place of the old


class Load(Model):
    """One replica's load since it started."""

    pid: int
    busy_seconds: float  # the time that requests took, added up
    cpu_seconds: float


class Status(Model):
    """A healthy service's status. Each role fills in its own fields."""

    version: str
    extra_addresses: tuple[str, ...] = Field((), alias="doors")
    directory: str | None = None
    awaited: tuple[str, ...] = ()
    departed: tuple[str, ...] = ()  # those of the awaited sites that have left
    trouble: str = ""  # what is wrong around it, which a restart would not fix
    sharing: Sharing | None = None
    lacks_own_part: bool = False  # a joined site's key that its shares alone would make
    people: str = ""  # the version of those who may sign in
    attached: str = ""  # the version of its attachments
    policy: Policy | None = None  # of a site that has one
    policy_lost: bool = False
    locked: str = ""  # why it cannot read its encrypted records now
    lacks_key: bool = False  # if that is why
    encrypted: bool = False  # no plain catalogue, trail or index is left
    held: tuple[str, ...] = ()  # "owner/sharing id"
    templates: dict[str, str] = {}  # the digest of the latest version of each
    objects: int | None = None
    held_objects: int = 0  # for the admin to review
    identified_objects: int = 0  # that the policy has yet to de-identify
    is_erasing: bool = False
    unindexed: int = 0  # changes that the index has yet to take in
    lag_seconds: float = 0.0  # for how long it has been behind
    disk_free: int = 0
    disk_size: int = 0
    expires: float | None = None  # its certificate, in seconds since 1970
    issued: float | None = None
    authority_expires: float | None = None  # the intermediate's
    trust: str = ""  # the version that it has on its disk
    cut: bool = False
    replicas: tuple[Load, ...] = ()
    crashes: tuple[float, ...] = ()  # of late: how many seconds ago each was, the latest last
    database_risks: tuple[str, ...] = ()  # each follows the service's name in a sentence
    undelivered: tuple[str, ...] = ()  # the destinations that its alerts wait for

    def is_overdue(self, now: float) -> bool:
        """Whether renewal is failing: it is due after a third of the life, and two have gone."""
        return bool(self.expires and self.issued and now > (self.issued + 2 * self.expires) / 3)


class TemplateVersion(Model):
    name: str
    version: int
    title: str
    digest: str


class TemplateList(Model):
    templates: list[TemplateVersion]
