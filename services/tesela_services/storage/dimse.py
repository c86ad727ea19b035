"""C-STORE, streamed from the socket into an Intake."""

import logging
from typing import Any, Self

from pydicom import Dataset
from pynetdicom import _config, dimse_messages, evt

from ..contract.config import ServiceConfig
from ..contract.errors import BadInput, Problem
from ..dicom import dimse
from .archive import Archive, Intake, failure_status

log = logging.getLogger(__name__)


class _Sink:
    """Stands in for the temporary file to which pynetdicom would write each object in the clear."""

    name = ""  # pynetdicom unlinks this, and ignores the failure

    def __init__(self, archive: Archive) -> None:
        self.intake = Intake(archive)
        self._written = 0

    @property
    def file(self) -> Self:
        return self

    def write(self, data: bytes) -> int:
        self.intake.feed(bytes(data))
        self._written += len(data)
        return len(data)

    def flush(self) -> None:
        """Nothing is durable, or needs to be, before `commit`."""

    def tell(self) -> int:
        return self._written

    def seek(self, *position: int) -> int:
        raise OSError("an object is received forwards only")

    def close(self) -> None:
        self.intake.discard()


def _on_store(event: evt.Event) -> int | Dataset:
    sink: Any = event.request._dataset_file
    try:
        if sink is None:
            raise BadInput("it has no data set")
        sink.intake.commit()
    except Problem as problem:
        log.warning("refused a C-STORE from %s: %s", event.assoc.requestor.address, problem.message)
        status = Dataset()
        status.Status = failure_status(problem)
        status.ErrorComment = problem.message[:64]
        return status
    return 0x0000


def _on_close(event: evt.Event) -> None:
    unfinished = event.assoc.dimse.message
    if unfinished and unfinished._data_set_file:
        unfinished._data_set_file.close()


def listen(config: ServiceConfig, archive: Archive) -> None:
    _config.UNRESTRICTED_STORAGE_SERVICE = True
    _config.STORE_RECV_CHUNKED_DATASET = True
    vars(dimse_messages)["NamedTemporaryFile"] = lambda **_: _Sink(archive)
    dimse.listen(config, [(evt.EVT_C_STORE, _on_store), (evt.EVT_CONN_CLOSE, _on_close)])
