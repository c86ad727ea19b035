"""Who is calling, and the rules that routes admit callers by."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_args

import jwt
from aiohttp import web

from ..contract.certificates import CLOCK_SKEW
from ..contract.errors import Refused
from ..contract.messages import Trust
from ..contract.names import CENTRE, OPERATOR, Identity, UserRole

TOKEN_ALGORITHM = "ES256"
_RANKS = get_args(UserRole)
_GET_A_TOKEN = "get one with `tesela token`, and send it as `Authorization: Bearer TOKEN`"


@dataclass(frozen=True)
class Principal:
    """A user with a token, or a member with a certificate."""

    role: UserRole | None
    member: Identity | None = None
    user: str = ""
    reach: frozenset[str] | None = None  # the sites and archives of a user's groups, if any

    def reaches(self, place: str) -> bool:
        return self.reach is None or place in self.reach

    def require(self, place: str) -> None:
        if not self.reaches(place):
            raise Refused(
                403,
                f"cannot let you at {place[:64]}: it is in none of your groups",
                "ask the VO's lead",
            )


@dataclass(frozen=True)
class Rule:
    who: str
    admits: Callable[[Principal], bool]

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(f"{self.who} or {other.who}", lambda p: self.admits(p) or other.admits(p))


def role(least: UserRole) -> Rule:
    return Rule(
        f"the role {least}",
        lambda p: p.role is not None and _RANKS.index(p.role) >= _RANKS.index(least),
    )


def member(service: str | None = None, site: str | None = None) -> Rule:
    return Rule(
        f"the certificate of {site or '*'}/{service or '*'}",
        lambda p: (
            p.member is not None
            and service in (None, p.member.service)
            and site in (None, p.member.site)
        ),
    )


def reaching(place: str, rule: Rule) -> Rule:
    return Rule(
        f"{rule.who}, and a group that includes {place}",
        lambda p: rule.admits(p) and p.reaches(place),
    )


ANYONE = Rule("nothing", lambda p: True)
LEAD = member(OPERATOR, CENTRE)
# The lead, or the admin of the site where this service runs.
OWN_OPERATOR = Rule("the certificate of this site's operator", lambda p: bool(p.member and p.role))


def identify(request: web.Request, me: Identity, trust: Trust, own_serial: int) -> Principal:
    """A token outranks the certificate, so the broker has only the rights of its user."""
    certificate = request.get_extra_info("peercert")
    holder = _holder(certificate, me, trust, own_serial) if certificate else None
    if header := request.headers.get("Authorization"):
        return _token_holder(header, me, trust)
    if holder is None:
        raise Refused(401, "cannot let you in without a token", _GET_A_TOKEN)
    operates = holder.service == OPERATOR and holder.site in (CENTRE, me.site)
    return Principal("admin" if operates else None, holder, user=str(holder))


def _holder(certificate: dict[str, Any], me: Identity, trust: Trust, own_serial: int) -> Identity:
    uris = [value for kind, value in certificate.get("subjectAltName", ()) if kind == "URI"]
    holder = Identity.from_uri(uris[0]) if len(uris) == 1 else None
    if holder is None or holder.vo != me.vo:
        raise Refused(403, f"cannot accept the certificate: it names no member of {me.vo}")
    revoked = max(trust.revoked.get(name, 0) for name in (str(holder), f"{holder.site}/*"))
    # A site that was removed still works within itself, so that its admin can save its images.
    outcast = holder.site == me.site and own_serial <= trust.revoked.get(f"{me.site}/*", 0)
    if int(certificate["serialNumber"], 16) <= revoked and not outcast:
        raise Refused(403, f"cannot accept the certificate of {holder}: it is revoked")
    return holder


def _token_holder(header: str, me: Identity, trust: Trust) -> Principal:
    scheme, _, token = header.partition(" ")
    if scheme.lower() != "bearer":
        raise Refused(401, "cannot accept anything but a bearer token", _GET_A_TOKEN)
    try:
        claims = jwt.decode(
            token.strip(),
            trust.token_key,
            algorithms=[TOKEN_ALGORITHM],
            audience=me.vo,
            options={"require": ["exp", "nbf", "role"], "verify_iat": False},
        )
    except jwt.ExpiredSignatureError:
        raise Refused(401, "cannot accept the token: it has expired", _GET_A_TOKEN) from None
    except jwt.ImmatureSignatureError:
        raise Refused(
            401,
            f"cannot accept the token: it was issued over {CLOCK_SKEW} ahead of {me}'s clock",
            "set the clocks of the site and the centre",
        ) from None
    except (jwt.PyJWTError, ValueError):
        raise Refused(
            401, f"cannot accept the token: {me.vo} did not issue it", _GET_A_TOKEN
        ) from None
    # By today's groups, so that a change reaches the tokens that are out already.
    groups = claims.get("groups")
    reach = (
        frozenset(place for group in groups for place in trust.groups.get(group, ()))
        if groups
        else None
    )
    return Principal(claims["role"], user=claims["sub"], reach=reach)
