"""A site's DIMSE port: C-STORE streamed into an Intake, queries, and storage commitment."""

import logging
from functools import partial
from typing import Any

from pydicom import Dataset
from pynetdicom import evt
from pynetdicom.dimse_primitives import N_ACTION

from ..contract.errors import BadInput, Problem
from ..dicom.net import provider
from ..dicom.net.exchange import Backing
from ..runtime.node import Node
from .archive import Archive, Intake, failure_status
from .commitment import PUSH_MODEL, commit

log = logging.getLogger(__name__)


def _on_store(event: evt.Event) -> int | Dataset:
    sink: Any = event.request._dataset_file
    try:
        if sink is None:
            raise BadInput("it has no data set")
        sink.taker.commit()
    except Problem as problem:
        log.warning("refused a C-STORE from %s: %s", event.assoc.requestor.address, problem.message)
        status = Dataset()
        status.Status = failure_status(problem)
        status.ErrorComment = problem.message[:64]
        return status
    return 0x0000


def listen(node: Node, archive: Archive, backing: Backing) -> None:
    commitment = {PUSH_MODEL: (N_ACTION, partial(commit, archive))}
    provider.serve(
        node, backing, partial(Intake, archive), [(evt.EVT_C_STORE, _on_store)], commitment
    )
