"""How a federation names its members."""

import re
import zlib
from typing import Annotated, Literal, Self

from pydantic import StringConstraints

from .files import Model

CENTRE = "centre"
# The service name in the certificate of whoever runs the orchestrator for a place.
OPERATOR = "operator"
# A deputy of the lead is `centre/operator-NAME`, in their certificate and in audit trails.
DEPUTY = f"{CENTRE}/{OPERATOR}-"
TLS_SUFFIX = ".tesela.internal"

NAME_PATTERN = r"^[a-z0-9]([a-z0-9-]{0,38}[a-z0-9])?$"
Name = Annotated[str, StringConstraints(pattern=NAME_PATTERN)]
Uid = Annotated[str, StringConstraints(pattern=r"^[0-9][0-9.]{0,63}$")]

UserRole = Literal["reader", "contributor", "admin"]
# The part that a service plays. The orchestrator knows these, and no service's name.
Role = Literal[
    "authority",
    "archive",
    "index",
    "key-holder",
    "gateway",
    "templates",
    "identifiers",
    "database",
    "relay",
    "link",
    "portal",
    "alerter",
]

_URI = re.compile(r"spiffe://([a-z0-9-]+)/([a-z0-9-]+)/([a-z0-9-]+)")


class Ref(Model):
    """One service of one VO."""

    site: Name
    service: Name

    def __str__(self) -> str:
        return f"{self.site}/{self.service}"

    @property
    def ref(self) -> "Ref":
        return Ref(site=self.site, service=self.service)


class Identity(Ref):
    """The holder that a certificate names."""

    vo: Name

    @property
    def uri(self) -> str:
        return f"spiffe://{self.vo}/{self.site}/{self.service}"

    @classmethod
    def from_uri(cls, uri: str) -> Self | None:
        found = _URI.fullmatch(uri)
        return cls(vo=found[1], site=found[2], service=found[3]) if found else None


class Address(Ref):
    """A service's host and port. Its certificate, not its host, proves who answers."""

    host: str
    port: int

    @property
    def authority(self) -> str:
        return authority(self.host, self.port)

    @property
    def url(self) -> str:
        return f"https://{self.authority}"


def as_lead(user: str) -> str:
    """The lead's name for a deputy, who has the lead's rights; and any other name as it is."""
    return f"{CENTRE}/{OPERATOR}" if user.startswith(DEPUTY) else user


def authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def dialled(listen: str) -> str:
    """The address to connect to, on the same machine, for a listen address."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listen, listen)


def tls_name(vo: str, ref: Ref) -> str:
    return f"{ref.service}.{ref.site}.{vo}{TLS_SUFFIX}"


def ref_of_tls_name(vo: str, name: str) -> Ref | None:
    service, _, site = name.removesuffix(f".{vo}{TLS_SUFFIX}").partition(".")
    if name.endswith(TLS_SUFFIX) and all(re.fullmatch(NAME_PATTERN, n) for n in (service, site)):
        return Ref(site=site, service=service)
    return None


def ae_titles(name: str) -> tuple[str, str]:
    """The AE title for a name, and a fallback for when that is taken."""
    title, checksum = name.upper(), zlib.crc32(name.encode()) & 0xFFFF
    return title[:16], f"{title[:11].rstrip('-')}-{checksum:04X}"
