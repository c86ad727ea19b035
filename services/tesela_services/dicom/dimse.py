"""A DIMSE port that admits listed callers and answers C-ECHO."""

import ipaddress
import logging
import socket
import threading
from collections.abc import Sequence
from typing import Any

from pynetdicom import AE, _config, evt
from pynetdicom.transport import ThreadedAssociationServer

from ..contract.config import ServiceConfig
from ..contract.files import Model
from ..contract.part10 import IMPLEMENTATION_UID
from ..runtime.node import cannot_listen

log = logging.getLogger(__name__)

MAX_ASSOCIATIONS = 64
MAX_PDU = 1 << 20
SILENCE_SECONDS = 60
_VERIFICATION = "1.2.840.10008.1.1"


class _Caller(Model):
    host: str
    ae_title: str | None = None


class _Settings(Model):
    ae_title: str
    callers: tuple[_Caller, ...] | None = None


class _Admission:
    def __init__(self, callers: Sequence[_Caller] | None, local_sources: Sequence[str]) -> None:
        if callers is None:
            callers = [_Caller(host="127.0.0.0/8"), _Caller(host="::1")]
        self._callers = [(ipaddress.ip_network(c.host, strict=False), c.ae_title) for c in callers]
        self._local = [ipaddress.ip_network(source) for source in local_sources]

    def titles(self, host: str) -> list[str | None]:
        """The AE titles that may call from a host. None stands for any."""
        address = ipaddress.ip_address(host)
        if isinstance(address, ipaddress.IPv6Address):
            address = address.ipv4_mapped or address
        if any(address in network for network in self._local):
            address = ipaddress.ip_address("127.0.0.1")
        return [title for network, title in self._callers if address in network]

    def on_request(self, event: evt.Event) -> None:
        caller = event.assoc.requestor
        title = caller.primitive.calling_ae_title  # type: ignore[union-attr]
        if not {None, title} & set(self.titles(caller.address)):
            log.warning("refused DIMSE from %s: AE title %r is not listed", caller.address, title)
            event.assoc.acse.send_reject(0x01, 0x01, 0x03)  # calling AE title not recognised
            event.assoc.kill()


class _Server(ThreadedAssociationServer):
    request_queue_size = 128
    admission: _Admission

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """A stranger's bytes never reach the parser."""
        if not self.admission.titles(client_address[0]):
            log.warning("refused DIMSE from %s: it is not among the callers", client_address[0])
            return False
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        request.settimeout(SILENCE_SECONDS)
        return True


def listen(config: ServiceConfig, handlers: Sequence[evt.EventHandlerType] = ()) -> None:
    """Serve in background threads, which end with the process."""
    _config.LOG_HANDLER_LEVEL = "none"
    settings = _Settings.model_validate(config.settings)
    admission = _Admission(settings.callers, config.local_sources)
    entity = AE(settings.ae_title)
    entity.implementation_class_uid = IMPLEMENTATION_UID
    entity.implementation_version_name = "TESELA"
    entity.maximum_associations = MAX_ASSOCIATIONS
    entity.maximum_pdu_size = MAX_PDU
    entity.network_timeout = SILENCE_SECONDS
    entity.add_supported_context(_VERIFICATION)
    address = (config.listen["dimse"], config.ports["dimse"])
    try:
        server = entity.make_server(
            address,
            evt_handlers=[(evt.EVT_REQUESTED, admission.on_request), *handlers],
            server_class=_Server,
        )
    except OSError as error:
        raise cannot_listen(*address, error) from None
    assert isinstance(server, _Server)
    server.admission = admission
    entity._servers.append(server)
    threading.Thread(target=server.serve_forever, args=[5.0], daemon=True).start()
