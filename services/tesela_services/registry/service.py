import asyncio
import contextlib
import logging
from collections.abc import Callable

from aiohttp import web
from cryptography import x509

from ..contract import certificates
from ..contract.clients import WATCH_SECONDS
from ..contract.config import IDENTITY
from ..contract.errors import BadInput
from ..contract.messages import (
    Certificate,
    Directory,
    Enrolment,
    Renewal,
    Token,
    TokenOrder,
    Trust,
)
from ..contract.names import OPERATOR, TLS_SUFFIX, Identity
from ..runtime.access import LEAD, member, role
from ..runtime.credentials import Credentials
from ..runtime.node import Node
from ..runtime.web import PRINCIPAL, Route, body
from .membership import Membership

log = logging.getLogger(__name__)


class Registry:
    def __init__(self, node: Node, books: Membership) -> None:
        self._node = node
        self._books = books
        self._published = asyncio.Condition()

    async def renew(self, request: str) -> str:
        return self._books.certify(self._node.me, request, self._node.names)

    async def trust(self, known: str = "") -> Trust:
        await self._until(lambda: self._books.trust.version != known)
        return self._books.trust

    async def _until(self, changed: Callable[[], bool]) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(WATCH_SECONDS), self._published:
                await self._published.wait_for(lambda: self._node.stopping or changed())

    async def release_watchers(self) -> None:
        async with self._published:
            self._published.notify_all()

    async def get_trust(self, request: web.Request) -> Trust:
        return await self.trust(request.query.get("known", ""))

    async def get_directory(self, request: web.Request) -> Directory:
        await self._until(lambda: self._books.directory.version != request.query.get("known"))
        return self._books.directory

    async def put_directory(self, request: web.Request) -> None:
        directory = await body(request, Directory)
        async with self._published:
            await asyncio.to_thread(self._books.publish, directory)
            self._published.notify_all()
        log.info("published a directory of %d services", len(directory.members))

    async def post_enrolment(self, request: web.Request) -> Certificate:
        order = await body(request, Enrolment)
        if order.service == OPERATOR or any(n.lower().endswith(TLS_SUFFIX) for n in order.names):
            raise BadInput(f"cannot certify {order}: it asks for a reserved name")
        identity = Identity(vo=self._node.me.vo, site=order.site, service=order.service)
        names = certificates.alternative_names(identity, order.names)
        return await self._certify(identity, order.request, names)

    async def post_renewal(self, request: web.Request) -> Certificate:
        """A member gets the names that it has, and no others."""
        identity = request[PRINCIPAL].member
        assert identity is not None
        shown = request.get_extra_info("ssl_object").getpeercert(binary_form=True)
        names = certificates.names_in(x509.load_der_x509_certificate(shown))
        return await self._certify(identity, (await body(request, Renewal)).request, names)

    async def _certify(
        self, identity: Identity, request: str, names: list[x509.GeneralName]
    ) -> Certificate:
        chain = await asyncio.to_thread(self._books.certify, identity, request, names)
        log.info("certified %s", identity)
        return Certificate(chain=chain, trust=self._books.trust)

    async def post_token(self, request: web.Request) -> Token:
        return await asyncio.to_thread(self._books.token, await body(request, TokenOrder))


async def main(node: Node) -> None:
    # What the operator signs for this service is the intermediate authority.
    authority = Credentials(node.home / IDENTITY)
    await authority.await_operator()
    issuer = certificates.Issuer.load(
        authority.key_file.read_bytes(), authority.chain_file.read_bytes()
    )
    books = Membership(node.data / "membership.sqlite", node.me.vo, issuer)
    registry = Registry(node, books)
    own = Credentials(node.home / IDENTITY / "tls")
    own.accept(await registry.renew(own.request()))
    node.present(own)
    await node.follow(registry)
    node.before_stopping.append(registry.release_watchers)
    await node.serve(
        [
            Route("POST", "/v1/enrolments", LEAD, registry.post_enrolment),
            Route("POST", "/v1/renewals", member(), registry.post_renewal),
            Route("POST", "/v1/tokens", LEAD, registry.post_token),
            Route("GET", "/v1/trust", member(), registry.get_trust),
            Route("GET", "/v1/directory", member() | role("admin"), registry.get_directory),
            Route("PUT", "/v1/directory", LEAD, registry.put_directory),
        ],
        lambda: {"directory": books.directory.version},
    )
