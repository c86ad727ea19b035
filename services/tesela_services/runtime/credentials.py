"""A service's private key, which only it and its replicas have, and its certificate."""

import asyncio
import logging
from pathlib import Path

from cryptography import x509

from ..contract import certificates
from ..contract.config import CERTIFICATE, KEY, REQUEST
from ..contract.errors import Problem
from ..contract.files import read_if_present, write_whole
from .records import RecordFile, Records
from .records.folder import FolderFile

log = logging.getLogger(__name__)


class Credentials:
    def __init__(self, folder: Path, records: Records | None = None) -> None:
        """With `records`, all replicas have the same ones, and whatever changes them blocks."""
        self._records = records
        self.key_file = folder / Path(KEY).name
        self.chain_file = folder / Path(CERTIFICATE).name
        self._request_file = folder / Path(REQUEST).name
        stored, new = self.file(self.key_file), certificates.key_pem(certificates.new_key())
        found = stored.read() or stored.create(new)
        try:
            self.key = certificates.load_key(found)
        except (ValueError, Problem):  # No data is sealed to it, so a new one costs a certificate.
            stored.write(new)
            self.key = certificates.load_key(new)

    def file(self, path: Path) -> RecordFile:
        """One of the identity's, which can also be read at that path."""
        records = self._records
        return records.file(str(path.relative_to(records.home))) if records else FolderFile(path)

    def certificate(self, names: list[x509.GeneralName] | None = None) -> x509.Certificate | None:
        """The stored certificate, if it fits this key and these names, and has not expired."""
        try:
            chain = x509.load_pem_x509_certificates(read_if_present(self.chain_file) or b"")
        except ValueError:
            return None
        found, current = chain[0], all(map(certificates.is_current, chain))
        fits = names is None or set(certificates.names_in(found)) == set(names)
        return found if fits and current and found.public_key() == self.key.public_key() else None

    def request(self) -> str:
        return certificates.request_for(self.key)

    def accept(self, chain: str) -> None:
        self.file(self.chain_file).write(chain.encode())

    def give_up(self, refused: x509.Certificate) -> None:
        """Unless another replica has been given a new one meanwhile."""
        stored = self.file(self.chain_file)
        stored.read()
        if self.certificate() in (refused, None):
            stored.remove()

    def ask(self) -> None:
        """Leave a signing request for the orchestrator. Health checks fail while it is there."""
        if not self._request_file.exists():
            log.warning("asking for a new certificate, which `tesela up` issues")
            write_whole(self._request_file, self.request().encode())

    def stop_asking(self) -> None:
        self._request_file.unlink(missing_ok=True)

    async def await_operator(self, names: list[x509.GeneralName] | None = None) -> None:
        """Unless certified already, leave a request for the orchestrator and await its answer."""
        if not self.certificate(names):
            log.info("waiting for a certificate, which `tesela up` issues")
            write_whole(self._request_file, self.request().encode())
            pause = 0.01
            while not self.certificate(names):
                await asyncio.sleep(pause)
                pause = min(pause * 1.1, 0.5)
        self.stop_asking()
