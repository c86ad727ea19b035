"""A member's identity and trust: its own certificate, and whom it accepts."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from aiohttp import web
from cryptography import x509

from ..contract import certificates
from ..contract.config import ServiceConfig
from ..contract.errors import Problem, Refused
from ..contract.messages import Trust
from ..contract.names import Identity, tls_name
from ..contract.outside_tls import outside_context
from ..contract.own_certificate import OwnCertificate, may_be_a_client
from . import access
from .client_hello import ClientHello
from .credentials import Credentials

log = logging.getLogger(__name__)

_BETWEEN_RENEWALS = 0.5  # With a clock that is far ahead, each new certificate is due at once.


class Registrar(Protocol):
    """Renews certificates and publishes trust: the registry's client, or the registry itself."""

    async def renew(self, request: str) -> str: ...

    async def trust(self, known: Trust | None = None) -> Trust: ...


class TrustStore:
    _trust: Trust

    def __init__(self, config: ServiceConfig, credentials: Credentials, cache: Path) -> None:
        self._config, self._credentials, self._cache = config, credentials, credentials.file(cache)
        own = x509.load_pem_x509_certificate(credentials.chain_file.read_bytes())
        self._serial, self._own = own.serial_number, own
        self._files = (config.ca, credentials.chain_file, credentials.key_file)
        self.server_tls = certificates.tls_context(*self._files, server=True)
        self._servers = [self.server_tls]
        # Another object after each renewal, so that no kept connection outlives its certificate.
        self.client_tls = self._new_client_tls()
        self._load_hospitals: Callable[[ssl.SSLContext], ssl.SSLContext] | None = None
        self._calls_with_hospitals = False
        self._with_hospitals: dict[tuple[str | None, bool], ssl.SSLContext] = {}
        self.revoked = False
        self._saved = ""  # the version of the cache
        self._news = asyncio.Event()

    def _new_client_tls(self) -> ssl.SSLContext:
        context = certificates.tls_context(*self._files, server=False)
        return certificates.refusing_retired(context, lambda: self._oldest)

    @property
    def _oldest(self) -> int:
        return self._trust.oldest_generation if self._saved else 0

    async def begin(self, registrar: Registrar) -> None:
        """Load the cached trust, so that a restart needs no registry; or else fetch it."""
        cached = await asyncio.to_thread(self._cache.load_if_whole, Trust)
        self._trust = cached or await registrar.trust()
        if not cached:
            await asyncio.to_thread(self._cache.save, self._trust)
        self._saved = self._trust.version

    def status_fields(self) -> dict[str, Any]:
        return {
            "issued": certificates.issued(self._own).timestamp(),
            "expires": self._own.not_valid_after_utc.timestamp(),
            "trust": self._saved,
        }

    def time_scale(self) -> int:
        return self._trust.time_scale if self._saved else 1

    def lifetime_seconds(self) -> int | None:
        """Of services' certificates."""
        return self._trust.certificate_seconds

    def identify(self, request: web.Request) -> access.Principal:
        return access.identify(request, self._config, self._trust, self._serial)

    def bearer_of(self, authorization: str) -> access.Principal:
        return access.token_holder(authorization, self._config.identity, self._trust)

    def holder_of(self, certificate: certificates.PeerCertificate) -> Identity:
        return access.holder_of(certificate, self._config, self._trust, self._serial)

    def show_outsiders(self, hospitals: OwnCertificate, pem: str) -> None:
        """From now on, peers that are not Tesela's see this certificate instead of the VO's."""
        private = self._credentials.key_file.parent
        self._load_hospitals = partial(hospitals.load, pem=pem, private=private)
        self.outside_tls(None, server=True)  # A bad one fails now, and not at the first call.
        self._calls_with_hospitals = may_be_a_client(pem)

    def outside_tls(self, ca: str | None, server: bool) -> ssl.SSLContext:
        """A TLS context for other DICOM nodes. A server wants client certificates with a `ca`."""
        if kept := self._with_hospitals.get((ca, server)):
            return kept
        context = outside_context(ca, server)
        if not (ca or server):
            context.load_verify_locations(cadata=self._config.ca)
        if self._load_hospitals and (server or self._calls_with_hospitals):
            self._with_hospitals[ca, server] = self._load_hospitals(context)
        else:
            context.load_cert_chain(self._credentials.chain_file, self._credentials.key_file)
        return context

    def browser_tls(self) -> ssl.SSLContext:
        """A TLS context that follows renewals. It asks for no certificate, so shows no dialog."""
        context = self.outside_tls(None, server=True)
        if not self._load_hospitals:
            self._servers.append(context)
            context.num_tickets = 0  # as in `server_tls`
        return context

    def tls_by_client(self) -> Callable[[ClientHello], ssl.SSLContext]:
        """Asks members and scripts for a certificate, but no browser."""
        me, browsers = self._config.identity, self.browser_tls()

        def choose(hello: ClientHello) -> ssl.SSLContext:
            is_member = hello.server_name.lower() == tls_name(me.vo, me)
            is_script = hello.offers_a_certificate and not self._load_hospitals
            return self.server_tls if is_member or is_script else browsers

        return choose

    async def watch(self, registrar: Registrar) -> None:
        try:
            trust = await registrar.trust(self._trust)
        except Refused as refusal:
            if refusal.status == 403:
                # The next start asks the operator for a new certificate.
                self.revoked = True
                await asyncio.to_thread(self._credentials.give_up, self._own)
            elif refusal.status == 401:
                self._credentials.ask()
            raise
        self._credentials.stop_asking()
        if trust != self._trust:
            retired, self._trust = trust.oldest_generation > self._oldest, trust
            self._news.set()
            if retired:
                self.client_tls = self._new_client_tls()
        if trust.version != self._saved:
            await asyncio.to_thread(self._cache.save, trust)
            self._saved = trust.version

    async def renew(self, registrar: Registrar) -> None:
        self._news.clear()
        current = self._reload()
        if current and (wait := self._seconds_to_renewal(current)) > 0:
            with contextlib.suppress(TimeoutError):
                # Not all at once: the clock may be set, or the machine suspended.
                async with asyncio.timeout(min(wait, 60)):
                    await self._news.wait()
            return
        try:
            chain = await registrar.renew(self._credentials.request())
        except Problem:
            # An expired certificate ends the TLS handshake, so no 401 says that it is too late.
            if not (self.revoked or self._credentials.certificate()):
                self._credentials.ask()
            raise
        await asyncio.to_thread(self._credentials.accept, chain)
        self._reload()
        log.info("renewed the certificate")
        await asyncio.sleep(_BETWEEN_RENEWALS)

    def _reload(self) -> x509.Certificate | None:
        """Start using the stored certificate, whichever replica has put it there."""
        current = self._credentials.certificate()
        if current and current != self._own:
            self.client_tls = self._new_client_tls()
            for server in self._servers:
                server.load_cert_chain(*self._files[1:])
            self._own = current
            self._credentials.stop_asking()
        return current

    def _seconds_to_renewal(self, own: x509.Certificate) -> float:
        life = (own.not_valid_after_utc - certificates.issued(own)).total_seconds()
        too_long = life > (self._trust.certificate_seconds or life)
        superseded = certificates.generation_of(own.issuer) < self._trust.generation
        return 0 if too_long or superseded else certificates.seconds_to_renewal(own)
