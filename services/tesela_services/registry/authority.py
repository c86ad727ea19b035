"""The registry's intermediate CA on its disk, and the one that is to take its place."""

from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from ..contract import certificates
from ..contract.errors import BadInput
from ..contract.files import read_if_present, write_whole
from ..contract.messages import Candidate
from ..runtime.credentials import Credentials


class Authority:
    issuer: certificates.Issuer

    def __init__(self, folder: Path, ca: str) -> None:
        self._folder, self._root = folder, x509.load_pem_x509_certificate(ca.encode())
        # The key and the certificate in one file, so that one write decides the change.
        self._successor = folder / "successor.pem"
        self._next_key: certificates.PrivateKey | None = None

    async def open(self) -> None:
        self._finish_change()
        # What the operator signs for this service is the intermediate authority.
        stored = Credentials(self._folder)
        await stored.await_operator()
        self.issuer = certificates.Issuer.load(
            stored.key_file.read_bytes(), stored.chain_file.read_bytes()
        )

    def candidate(self) -> Candidate:
        self._next_key = self._next_key or certificates.new_key()
        request = certificates.request_for(self._next_key)
        return Candidate(request=request, after=self.issuer.generation)

    def install(self, chain: str) -> None:
        if chain == self.issuer.pem:
            return
        cannot, again = "cannot take that intermediate CA", "run `tesela ca rotate` again"
        try:
            certificate = x509.load_pem_x509_certificate(chain.encode())
            certificate.verify_directly_issued_by(self._root)
        except (ValueError, TypeError, InvalidSignature):
            raise BadInput(f"{cannot}: the VO's root did not sign it", again) from None
        if self._next_key is None or certificate.public_key() != self._next_key.public_key():
            raise BadInput(f"{cannot}: it is not for the key that the registry has made", again)
        new = certificates.Issuer(self._next_key, certificate)
        if new.generation <= self.issuer.generation or not certificates.is_current(certificate):
            raise BadInput(f"{cannot}: it is older than the present one", "check the lead's clock")
        write_whole(self._successor, certificates.key_pem(new.key) + new.pem.encode())
        self.issuer, self._next_key = new, None
        self._finish_change()

    def _finish_change(self) -> None:
        if both := read_if_present(self._successor):
            new, stored = certificates.Issuer.load(both, both), Credentials(self._folder)
            write_whole(stored.key_file, certificates.key_pem(new.key))
            stored.accept(new.pem)
            self._successor.unlink()
