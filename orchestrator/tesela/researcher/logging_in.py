"""Logging in at a broker, with a token or through the VO's provider; and logging out."""

import contextlib
import json
import re
from collections.abc import Callable
from contextlib import aclosing
from typing import NamedTuple

import jwt

from tesela_services.contract.caller import NO_ROUTE
from tesela_services.contract.clients import SearchClient
from tesela_services.contract.errors import BadInput, Corrupt, Problem, Refused
from tesela_services.contract.names import NAME_PATTERN
from tesela_services.contract.overview import OVERVIEW_PATH, Overview
from tesela_services.contract.searches import Query
from tesela_services.contract.sign_in import SIGN_IN_PATH, Offer

from ..parsing.document import decode
from ..state.logins import Login, Renewal, file_of, known_logins
from .address import ASK_THE_LEAD, BrokerAddress
from .broker import BROKER, BearerCaller, BrokerCaller, redirected
from .provider import DeviceCode, Provider
from .renewal import changing, exchange

MAX_TOKEN = 8000  # A server takes no longer header.


class LoggedIn(NamedTuple):
    name: str
    login: Login
    role: str


def token_in(raw: bytes) -> str:
    """From what `tesela token` prints, with or without --json, however it was saved or wrapped."""
    text = decode(raw).strip()
    with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
        text = str(json.loads(text)["token"])
    token = "".join(re.sub(r"(?i)^(authorization:\s*)?bearer\s", "", text).split()).strip("\"'")
    if len(token) > MAX_TOKEN or not re.fullmatch(r"[A-Za-z0-9._~+/=-]+", token):
        raise BadInput(
            "cannot find a token on standard input", "give it what `tesela token` printed"
        )
    return token


class _Given(NamedTuple):
    token: str

    async def current(self) -> str:
        return self.token

    async def instead_of(self, token: str, why: str) -> str:
        raise self.refused(why)

    def refused(self, why: str) -> Problem:
        return Problem(why, "ask the VO's lead for a new one; you were not logged in")


def remembered_ca(address: BrokerAddress) -> str:
    """So that logging in again takes no --ca."""
    for name in known_logins():
        with contextlib.suppress(Problem):
            if (login := Login.load(file_of(name))) and login.url == address.url:
                return login.ca
    return ""


async def with_token(address: BrokerAddress, ca: str, token: str) -> LoggedIn:
    async with aclosing(BrokerCaller(address, ca)) as broker:
        await _require_broker(broker)
    async with aclosing(BearerCaller(address, ca, _Given(token))) as broker:
        try:
            seen = await broker.ask(Overview, BROKER, "GET", OVERVIEW_PATH)
            vo, user, role = seen.vo, seen.user, seen.role
        except Refused as refusal:
            if refusal.status not in NO_ROUTE:
                raise
            # A broker of 0.1.0 vouches for a token only by answering a search.
            await SearchClient(broker, BROKER).search(Query(match={"StudyInstanceUID": "1.0"}))
            claims = jwt.decode(token, options={"verify_signature": False})
            vo, user, role = claims["aud"], claims["sub"], claims["role"]
    return await _kept(address, Login(vo=vo, url=address.url, ca=ca, user=user, token=token), role)


async def through_provider(
    address: BrokerAddress, ca: str, show: Callable[[DeviceCode], None]
) -> LoggedIn:
    async with aclosing(BrokerCaller(address, ca)) as broker:
        await _require_broker(broker)
        offer = await _offer(broker)
        provider = Provider(offer.client_id, offer.ca, ca)
        metadata = await provider.discover(offer.issuer)
        grant = await provider.sign_in(metadata, offer.scopes, show)
        who, due = await exchange(broker, grant)
    renewal = Renewal(
        client_id=offer.client_id,
        ca=offer.ca,
        token_endpoint=metadata.token_endpoint,
        revocation_endpoint=metadata.revocation_endpoint,
        refresh_token=grant.refresh_token or "",
        due=due,
    )
    login = Login(
        vo=offer.vo, url=address.url, ca=ca, user=who.user, token=who.token, renewal=renewal
    )
    return await _kept(address, login, who.role)


async def _offer(broker: BrokerCaller) -> Offer:
    try:
        if (offer := await broker.ask(Offer, BROKER, "GET", SIGN_IN_PATH)).issuer:
            return offer
    except Refused as refusal:
        if refusal.status not in NO_ROUTE:
            raise
    raise BadInput(
        f"cannot sign in at {broker.address.url}: its VO has no single sign-on",
        "ask the VO's lead for a token, and add `--token -`",
    )


async def _require_broker(broker: BrokerCaller) -> None:
    """Before a token is sent. Only a broker, of any release, takes a POST at this path."""
    path, address = "/sites/any/v1/search", broker.address
    async with broker.open(BROKER, "GET", path, accept=tuple(range(300, 600))) as answer:
        if answer.status == 405 and "POST" in answer.headers.get("Allow", ""):
            return
        if 300 <= answer.status < 400:
            raise redirected(address)
        if answer.status >= 500:
            cause = f"cannot reach the broker at {address.url}: it answers {answer.status}"
            raise Problem(cause, "try again later, or ask the VO's lead whether it runs")
        is_portal = b"/portal.css" in await answer.content.read(4096)
    what = "it is the portal, not the broker" if is_portal else "no broker answers there"
    raise BadInput(f"cannot log in at {address.authority}: {what}", ASK_THE_LEAD)


async def _kept(address: BrokerAddress, login: Login, role: str) -> LoggedIn:
    if not re.fullmatch(NAME_PATTERN, login.vo):
        raise Problem(f"cannot log in at {address.authority}: it names no VO", ASK_THE_LEAD)
    async with changing(file := file_of(name := f"{login.vo}@{address.authority}")):
        Login.load_if_whole(file)  # which refuses a newer format
        login.save(file)
    return LoggedIn(name, login, role)


async def log_out(name: str) -> bool:
    """Whether nothing is left that the provider would renew."""
    login = None
    async with changing(file := file_of(name)):
        with contextlib.suppress(Corrupt):
            login = Login.load(file)
        file.unlink(missing_ok=True)
        file.with_suffix(".lock").unlink()
    if not (login and (renewal := login.renewal) and renewal.refresh_token):
        return True
    provider = Provider(renewal.client_id, renewal.ca, login.ca)
    return await provider.revoke(renewal.revocation_endpoint, renewal.refresh_token)
