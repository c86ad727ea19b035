"""A member's standing: its own certificate, and what it knows of whom else to trust."""

import asyncio
import logging
import ssl
from pathlib import Path
from typing import Protocol

from aiohttp import web
from cryptography import x509

from ..contract import certificates
from ..contract.config import ServiceConfig
from ..contract.errors import Refused
from ..contract.messages import Trust
from . import access
from .credentials import Credentials

log = logging.getLogger(__name__)


class Registrar(Protocol):
    """The registry as a service sees it. The registry is its own."""

    async def renew(self, request: str) -> str: ...

    async def trust(self, known: str = "") -> Trust: ...


class Standing:
    _trust: Trust

    def __init__(self, config: ServiceConfig, credentials: Credentials, cache: Path) -> None:
        self._config, self._credentials, self._cache = config, credentials, cache
        own = x509.load_pem_x509_certificate(credentials.chain_file.read_bytes())
        self._serial, self._own = own.serial_number, own
        files = (config.ca, credentials.chain_file, credentials.key_file)
        self.server_tls = certificates.tls_context(*files, server=True)
        self.client_tls = certificates.tls_context(*files, server=False)
        self.revoked = False

    async def begin(self, registrar: Registrar) -> None:
        """A restart needs no registry."""
        cached = Trust.load(self._cache)
        self._trust = cached or await registrar.trust()
        if not cached:
            self._trust.save(self._cache)

    def facts(self) -> dict[str, float]:
        issued = self._own.not_valid_before_utc + certificates.CLOCK_SKEW
        return {"issued": issued.timestamp(), "expires": self._own.not_valid_after_utc.timestamp()}

    def identify(self, request: web.Request) -> access.Principal:
        return access.identify(request, self._config.identity, self._trust, self._serial)

    def outside_tls(self, ca: str | None, server: bool) -> ssl.SSLContext:
        """For other DICOM nodes. A server asks callers for a certificate only with a `ca`."""
        purpose = ssl.Purpose.CLIENT_AUTH if server else ssl.Purpose.SERVER_AUTH
        context = ssl.create_default_context(purpose, cadata=ca)
        if ca:
            context.verify_mode = ssl.CERT_REQUIRED
        elif not server:
            context.load_verify_locations(cadata=self._config.ca)
        context.load_cert_chain(self._credentials.chain_file, self._credentials.key_file)
        return context

    async def watch(self, registrar: Registrar) -> None:
        try:
            trust = await registrar.trust(self._trust.version)
        except Refused as refusal:
            if refusal.status == 403:
                # The next start asks the operator for a new certificate.
                self.revoked = True
                self._credentials.chain_file.unlink(missing_ok=True)
            raise
        if trust != self._trust:
            self._trust = trust
            await asyncio.to_thread(trust.save, self._cache)

    async def renew(self, registrar: Registrar) -> None:
        credentials = self._credentials
        current = credentials.certificate()
        if current and current != self._own:  # This replica has renewed it, or another one.
            for context in (self.server_tls, self.client_tls):
                context.load_cert_chain(credentials.chain_file, credentials.key_file)
            self._own = current
        if current and (wait := certificates.seconds_to_renewal(current)) > 0:
            await asyncio.sleep(min(wait, 60))  # The clock may be set, or the machine suspended.
            return
        credentials.accept(await registrar.renew(credentials.request()))
        log.info("renewed the certificate")
