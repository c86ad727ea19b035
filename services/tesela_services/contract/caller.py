"""Mutual-TLS requests to the services of one VO."""

import asyncio
import contextlib
import json
import os
import random
import re
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import NamedTuple, TypeVar

import aiohttp
from aiohttp import StreamReader
from aiohttp.http_exceptions import HttpProcessingError
from cryptography import x509
from yarl import URL

from . import listings
from .errors import Refused, Unreachable, Withheld
from .files import Model
from .names import Address, authority, tls_name

M = TypeVar("M", bound=Model)
T = TypeVar("T")

DEADLINE = 15.0
CONNECT_DEADLINE = 5.0
SILENCE_DEADLINE = 120.0
# On each 403 of a service that can tell a deputy, which those of 0.1.0 cannot.
KNOWS_DEPUTIES = "Tesela-Deputies"
NO_ROUTE = (404, 405)  # from an earlier release; 405 where it has `cors`
_STALE_CONNECTIONS = 3
# A handshake costs more than most requests. A server keeps its end for longer than this.
_KEEP_SECONDS = 60.0
_FAILURES = (aiohttp.ClientError, HttpProcessingError, TimeoutError)


class _Dropped(Unreachable):
    """A connection that was open ended without an answer."""


class Endpoint(NamedTuple):
    """The host and port that a connection really goes to, and its proxy."""

    host: str
    port: int
    proxy: str | None = None
    shown: str = ""  # what to call it, where its own address would mislead
    prefix: str = ""  # before each path, behind a reverse proxy
    is_queued: bool = False  # A connection may wait its turn, and the deadline then begins again.

    def __str__(self) -> str:
        proxy = f" through the proxy {URL(self.proxy).host}" if self.proxy else ""
        return (self.shown or authority(self.host, self.port)) + proxy

    def url(self, path: str) -> str:
        return f"https://{authority(self.host, self.port)}{self.prefix}{path}"


Router = Callable[[Address], Awaitable[Endpoint]]


async def directly(to: Address) -> Endpoint:
    return Endpoint(to.host, to.port)


class Caller:
    """An HTTPS client that checks that each answer comes from the service that was meant.

    It uses a proxy only where its router names one, never one from the environment.
    Connections are kept for each TLS context, so a new one from `tls` leaves the old ones behind.
    """

    def __init__(
        self, vo: str, tls: ssl.SSLContext | Callable[[], ssl.SSLContext], router: Router = directly
    ) -> None:
        self._vo, self._router = vo, router
        # How many times longer it waits, where services are emulated.
        self.time_scale: Callable[[], int] = lambda: 1
        self.is_deputy = False
        self._tls = tls if callable(tls) else lambda: tls
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_SECONDS),
            cookie_jar=aiohttp.DummyCookieJar(),
            read_bufsize=1 << 18,
        )

    async def close(self) -> None:
        await self._session.close()

    def server_name(self, to: Address) -> str | None:
        """What the certificate must name. None stands for the endpoint's own host."""
        return tls_name(self._vo, to)

    @asynccontextmanager
    async def open(
        self,
        to: Address,
        method: str,
        path: str,
        *,
        data: object = None,
        headers: Mapping[str, str] | None = None,
        deadline: float | None = DEADLINE,
        accept: tuple[int, ...] = (),
        endpoint: Endpoint | None = None,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Yield a response whose status is a success or in `accept`.

        With no `deadline`, a transfer may take any time but must not fall silent. After a 429 it
        asks again when it is told to, if `data` is bytes, or a function that gives the body.
        """
        endpoint = endpoint or await self._router(to)
        time_scale, brief = self.time_scale(), deadline and deadline <= SILENCE_DEADLINE
        timeout = aiohttp.ClientTimeout(
            total=deadline and deadline * time_scale,
            connect=CONNECT_DEADLINE * time_scale,
            sock_read=None if brief else SILENCE_DEADLINE * time_scale,
        )
        if deadline and endpoint.is_queued:
            timeout = aiohttp.ClientTimeout(connect=timeout.total, sock_read=timeout.total)
        latest = time.monotonic() + (deadline or SILENCE_DEADLINE) * time_scale
        try:
            while True:
                async with self._session.request(
                    method,
                    endpoint.url(path),
                    proxy=endpoint.proxy,
                    data=data() if callable(data) else data,
                    headers=headers,
                    timeout=timeout,
                    ssl=self._tls(),
                    server_hostname=self.server_name(to),
                    allow_redirects=False,
                ) as response:
                    if self.is_deputy:
                        _require_deputies_known(to, response)
                    pause = _pause_asked(response)
                    repeatable = data is None or isinstance(data, bytes) or callable(data)
                    if not (pause and repeatable and time.monotonic() + pause < latest):
                        if response.status >= 300 and response.status not in accept:
                            raise await _refusal(to, response)
                        yield response
                        return
                await asyncio.sleep(pause)
        except _FAILURES as error:
            raise await self._unreachable(to, endpoint, error) from None

    @asynccontextmanager
    async def websocket(
        self, to: Address, endpoint: Endpoint, path: str, heartbeat: float | None
    ) -> AsyncIterator[aiohttp.ClientWebSocketResponse]:
        try:
            async with asyncio.timeout(DEADLINE * self.time_scale()):
                websocket = await self._session.ws_connect(
                    endpoint.url(path),
                    proxy=endpoint.proxy,
                    server_hostname=tls_name(self._vo, to),
                    ssl=self._tls(),
                    heartbeat=heartbeat,
                    timeout=aiohttp.ClientWSTimeout(ws_close=1),
                )
        except aiohttp.WSServerHandshakeError as error:
            why = {
                401: "its certificate has expired, or is from a retired intermediate CA",
                403: "it was revoked, so the site is no member",
            }.get(error.status, f"status {error.status}")
            raise Refused(error.status, f"{to} does not take this link: {why}") from None
        except _FAILURES as error:
            raise await self._unreachable(to, endpoint, error) from None
        async with websocket:
            yield websocket

    async def _unreachable(self, to: Address, endpoint: Endpoint, error: Exception) -> Unreachable:
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            issuer = await issuer_at(endpoint, tls_name(self._vo, to))
            if issuer and f"Tesela registry of {self._vo}" not in issuer:
                return intercepted(to, endpoint, issuer)
        ended = isinstance(error, aiohttp.ServerDisconnectedError | aiohttp.ClientOSError)
        was_open = not isinstance(error, aiohttp.ClientConnectorError)
        kind = _Dropped if ended and was_open else Unreachable
        return kind(
            f"cannot reach {to} at {endpoint}: {cause_of(error)}",
            "see `tesela status`; `tesela up` starts what is not running",
        )

    async def send(
        self,
        to: Address,
        method: str,
        path: str,
        body: Model | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        deadline: float = DEADLINE,
    ) -> bytes:
        return await self._exchange(_whole, to, method, path, body, headers, deadline)

    async def _exchange(
        self,
        read: Callable[[StreamReader], Awaitable[T]],
        to: Address,
        method: str,
        path: str,
        body: Model | bytes | None,
        headers: Mapping[str, str] | None,
        deadline: float,
    ) -> T:
        data = body.model_dump_json().encode() if isinstance(body, Model) else body
        headers = {"Content-Type": "application/json", **(headers or {})}

        async def once() -> T:
            async with self.open(
                to, method, path, data=data, headers=headers, deadline=deadline
            ) as response:
                return await read(response.content)

        # A kept connection may have died unseen. Each of these requests is safe to send twice.
        for _ in range(_STALE_CONNECTIONS):
            with contextlib.suppress(_Dropped):
                return await once()
        return await once()

    async def ask(
        self,
        answer: type[M],
        to: Address,
        method: str,
        path: str,
        body: Model | bytes | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        deadline: float = DEADLINE,
    ) -> M:
        read = partial(listings.read, answer)
        try:
            return await self._exchange(read, to, method, path, body, headers, deadline)
        except ValueError:
            raise Unreachable(
                f"cannot understand the answer of {to}", f"see `tesela logs {to}`"
            ) from None


async def _whole(body: StreamReader) -> bytes:
    return await body.read()


def _pause_asked(response: aiohttp.ClientResponse) -> float:
    """Retry-After plus jitter, so that clients refused together do not return together."""
    if response.status != 429:
        return 0
    told = response.headers.get("Retry-After", "")
    return max(1, int(told) if re.fullmatch(r"[0-9]{1,6}", told) else 1) + random.random() / 2


def _require_deputies_known(to: Address, response: aiohttp.ClientResponse) -> None:
    if response.status == 403 and KNOWS_DEPUTIES not in response.headers:
        why = f"its Tesela knows only the lead, so {to.site} has to be upgraded first"
        raise Refused(403, f"cannot use {to} as a deputy: {why}", "until then, ask the lead")


async def _refusal(to: Address, response: aiohttp.ClientResponse) -> Refused:
    try:
        body = json.loads(await response.content.read(1 << 16))
        message, remedy = str(body["error"]), str(body.get("remedy", ""))
    except (ValueError, KeyError, TypeError):
        message, remedy = f"{to} answered {response.status} {response.reason}", ""
    if Withheld.HEADER in response.headers:
        return Withheld(message, remedy)
    return Refused(response.status, message, remedy)


async def issuer_at(endpoint: Endpoint, name: str) -> str:
    """The issuer of the certificate at an endpoint. Nothing is sent over the connection."""
    issuers = []

    class Noting(aiohttp.Fingerprint):
        def check(self, transport: asyncio.Transport) -> None:
            shown = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
            issuers.append(x509.load_der_x509_certificate(shown).issuer.rfc4514_string())
            raise aiohttp.ServerFingerprintMismatch(b"", b"", endpoint.host, endpoint.port)

    with contextlib.suppress(*_FAILURES, ValueError):
        async with aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(CONNECT_DEADLINE)
        ) as session:
            await session.get(
                endpoint.url("/"), proxy=endpoint.proxy, ssl=Noting(bytes(32)), server_hostname=name
            )
    return issuers[0] if issuers else ""


def intercepted(to: object, endpoint: Endpoint, issuer: str) -> Unreachable:
    return Unreachable(
        f"cannot trust what answers for {to} at {endpoint}: "
        f"its certificate is from {issuer[:200]!r}",
        "if a proxy or a firewall opens TLS there, have it pass this address through unopened",
    )


def cause_of(error: Exception) -> str:
    """Why a request failed. Never the library's text, which can quote a patient's name in a URL."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy answers {error.status}"
    if isinstance(error, aiohttp.ClientProxyConnectionError):
        return "the proxy does not answer"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        reason = getattr(error.certificate_error, "verify_message", "it does not verify")
        return f"its certificate is not the expected one ({reason})"
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake failed"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "the host name does not resolve"
    if isinstance(error, aiohttp.ClientConnectorError) and error.os_error.errno:
        return os.strerror(error.os_error.errno).lower()
    return "the connection broke off"
