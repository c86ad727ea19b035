"""Requests to the broker at its public address, with a user's token in place of a certificate."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, Protocol

import aiohttp

from tesela_services.contract.caller import Caller, Endpoint, cause_of
from tesela_services.contract.errors import Problem, Refused, Unreachable
from tesela_services.contract.names import CENTRE, Address
from tesela_services.contract.outside_tls import outside_context

from .address import BrokerAddress, distrust

BROKER = Address(site=CENTRE, service="broker", host="", port=0)


class LoggedOut(Problem):
    """The VO no longer takes this login, so no further request is worth making."""


class Tokens(Protocol):
    async def current(self) -> str: ...

    async def instead_of(self, token: str, why: str) -> str:
        """Another for one that was refused. Raises if there is none."""

    def refused(self, why: str) -> Problem: ...


class BrokerCaller(Caller):
    """Whatever service is named, it asks the broker. It follows no redirect, and sends no token."""

    def __init__(self, address: BrokerAddress, ca: str) -> None:
        self.address, self.ca, endpoint = address, ca, address.endpoint

        async def route(to: Address) -> Endpoint:
            return endpoint

        super().__init__("", outside_context(ca or None, server=False), route)

    async def aclose(self) -> None:
        await self.close()

    def server_name(self, to: Address) -> None:
        return None

    async def _unreachable(self, to: Address, endpoint: Endpoint, error: Exception) -> Unreachable:
        login = f"`tesela login {self.address.url} --ca FILE`"
        unknown_ca = f"ask the VO's lead for {'the current ' * bool(self.ca)}ca.pem; run {login}"
        if found := distrust(error, endpoint.host, unknown_ca):
            return Unreachable(f"cannot trust {endpoint}: {found[0]}", found[1])
        # Its type says whether the request is worth sending again.
        return type(await super()._unreachable(to, endpoint, error))(
            f"cannot reach the broker at {endpoint}: {cause_of(error)}",
            "check the address, the network and HTTPS_PROXY; or ask the VO's lead whether it runs",
        )


class BearerCaller(BrokerCaller):
    def __init__(self, address: BrokerAddress, ca: str, tokens: Tokens) -> None:
        super().__init__(address, ca)
        self._tokens = tokens

    @asynccontextmanager
    async def open(
        self,
        to: Address,
        method: str,
        path: str,
        *,
        headers: Mapping[str, str] | None = None,
        **options: Any,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        token, is_second = await self._tokens.current(), False
        async with AsyncExitStack() as stack:
            while True:
                bearing = {**(headers or {}), "Authorization": f"Bearer {token}"}
                opening = super().open(to, method, path, headers=bearing, **options)
                try:
                    response = await stack.enter_async_context(opening)
                    break
                except Refused as refusal:
                    if refusal.status < 400:
                        raise redirected(self.address) from None
                    if refusal.status != 401:
                        raise
                    if is_second:
                        raise self._tokens.refused(refusal.message) from None
                    token, is_second = await self._tokens.instead_of(token, refusal.message), True
            yield response


def redirected(address: BrokerAddress) -> Problem:
    return Problem(
        f"cannot use {address.url}: it redirects, and a token is sent to no other address",
        "log in at the address where the broker itself answers; the VO's lead knows it",
    )
