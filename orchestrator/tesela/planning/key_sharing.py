"""Which key servers should hold a site's key. Pure."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from tesela_services.contract.errors import Problem
from tesela_services.contract.messages import MAX_KEY_HOLDERS, Sharing, SharingRequest
from tesela_services.contract.names import CENTRE, Address

# For each key server that answers, the shares that it says it holds.
HeldShares = Mapping[str, frozenset[str]]


class KeyPolicy(NamedTuple):
    site: str
    threshold: int
    servers: Mapping[str, Address]  # every member's, as this site reaches it


def lost_shares(site: str, sharing: Sharing | None, held: HeldShares) -> list[str]:
    """The holders that answer, and do not have it."""
    if sharing is None:
        return []
    holders = (holder.site for holder in sharing.holders)
    return [one for one in holders if one in held and f"{site}/{sharing.id}" not in held[one]]


def present_holders(site: str, sharing: Sharing, held: HeldShares) -> set[str]:
    """Those that answer, and have their share."""
    return {h.site for h in sharing.holders if f"{site}/{sharing.id}" in held.get(h.site, ())}


def reason_to_split(policy: KeyPolicy, current: Sharing | None, held: HeldShares) -> str:
    """Empty when the shares are as they should be. A holder that is only down stays one."""
    if current is None:
        return "it has no key yet"
    holders = [holder.site for holder in current.holders]
    if current.threshold != policy.threshold:
        return f"the threshold becomes {policy.threshold}"
    if leaving := [one for one in holders if one not in policy.servers]:
        return f"its holder {leaving[0]} leaves"
    if lost := lost_shares(policy.site, current, held):
        return f"{lost[0]} has lost its share"
    if len(holders) < min(MAX_KEY_HOLDERS, len(held)):
        return "there are more key servers to hold it"
    return ""


def sharing_request(
    policy: KeyPolicy, current: Sharing | None, held: HeldShares, rotate: bool = False
) -> SharingRequest | None:
    """None when there is nothing to do."""
    before = [holder.site for holder in current.holders] if current else []
    split = rotate or bool(reason_to_split(policy, current, held))
    holders = choose_holders(policy.site, before, held) if split else before
    if len(holders) < policy.threshold:
        raise Problem(
            f"cannot share the key of {policy.site}: {len(holders)} key servers answer, "
            f"and the threshold is {policy.threshold}",
            "get the key servers running, then try again",
        )
    # Any member may still hold a share of an earlier key, and is to be asked until it has wiped it.
    others = list(policy.servers) if rotate else []
    known = (policy.servers.get(one) for one in dict.fromkeys(holders + before + others))
    addresses = tuple(filter(None, known))
    if current and not split and addresses == current.holders:
        return None
    return SharingRequest(
        threshold=policy.threshold,
        holders=tuple(holders),
        addresses=addresses,
        split=split,
        rotate=rotate,
    )


def choose_holders(site: str, before: list[str], places: Iterable[str]) -> list[str]:
    return by_preference(site, before, places)[:MAX_KEY_HOLDERS]


def by_preference(site: str, before: list[str], places: Iterable[str]) -> list[str]:
    """Its own and the centre's, then those it has, then others, spread evenly over the sites."""

    def rank(holder: str) -> tuple[bool, bool, bytes]:
        spread = hashlib.sha256(f"{site} {holder}".encode()).digest()
        return holder not in (site, CENTRE), holder not in before, spread

    return sorted(places, key=rank)
