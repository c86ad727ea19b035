"""Mutual-TLS requests to the services of one VO."""

import json
import os
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import TypeVar

import aiohttp
from aiohttp.http_exceptions import HttpProcessingError

from .errors import Refused, Unreachable
from .files import Model
from .names import Address, tls_name

M = TypeVar("M", bound=Model)

DEADLINE = 15.0
CONNECT_DEADLINE = 5.0
SILENCE_DEADLINE = 120.0


class Caller:
    """Checks that each answer comes from the very service that was meant. Ignores proxies."""

    def __init__(self, vo: str, tls: ssl.SSLContext) -> None:
        self._vo = vo
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=tls, limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            read_bufsize=1 << 18,
        )

    async def close(self) -> None:
        await self._session.close()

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
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Yield a response whose status is a success or in `accept`.

        With no `deadline`, a transfer may take any time but must not fall silent.
        """
        timeout = aiohttp.ClientTimeout(
            total=deadline, connect=CONNECT_DEADLINE, sock_read=SILENCE_DEADLINE
        )
        try:
            async with self._session.request(
                method,
                to.url + path,
                data=data,
                headers=headers,
                timeout=timeout,
                server_hostname=tls_name(self._vo, to),
                allow_redirects=False,
            ) as response:
                if response.status >= 300 and response.status not in accept:
                    raise await _refusal(to, response)
                yield response
        except (aiohttp.ClientError, HttpProcessingError, TimeoutError) as error:
            raise Unreachable(
                f"cannot reach {to} at {to.authority}: {_cause(error)}",
                "see `tesela status`; `tesela up` starts what is not running",
            ) from None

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
        data = None if body is None else body.model_dump_json().encode()
        headers = {"Content-Type": "application/json", **(headers or {})}
        async with self.open(
            to, method, path, data=data, headers=headers, deadline=deadline
        ) as response:
            return await response.read()

    async def ask(
        self,
        answer: type[M],
        to: Address,
        method: str,
        path: str,
        body: Model | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        deadline: float = DEADLINE,
    ) -> M:
        text = await self.send(to, method, path, body, headers=headers, deadline=deadline)
        try:
            return answer.model_validate_json(text)
        except ValueError:
            raise Unreachable(
                f"cannot understand the answer of {to}", f"see `tesela logs {to}`"
            ) from None


async def _refusal(to: Address, response: aiohttp.ClientResponse) -> Refused:
    try:
        body = json.loads(await response.content.read(1 << 16))
        return Refused(response.status, str(body["error"]), str(body.get("remedy", "")))
    except (ValueError, KeyError, TypeError):
        return Refused(response.status, f"{to} answered {response.status} {response.reason}")


def _cause(error: Exception) -> str:
    """Never the library's own text, which can quote a URL and so a patient's name."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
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
