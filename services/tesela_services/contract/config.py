"""What the orchestrator puts in a service's home folder. None of it is secret."""

from pydantic import JsonValue

from .files import Record
from .names import Address, Identity

CONFIG = "config.json"
IDENTITY = "identity"
# A service without a certificate leaves a request here and waits for the answer beside it.
REQUEST = f"{IDENTITY}/request.pem"
CERTIFICATE = f"{IDENTITY}/certificate.pem"


class ServiceConfig(Record):
    identity: Identity
    ca: str
    listen: tuple[str, ...]
    names: tuple[str, ...]
    ports: dict[str, int]
    needs: dict[str, Address]
    settings: dict[str, JsonValue]
