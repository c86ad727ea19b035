"""A site's DIMSE port: C-STORE streamed into an Intake, queries, and storage commitment."""

import logging
import time
from functools import partial
from typing import Any

from pydicom import Dataset
from pynetdicom import evt
from pynetdicom.dimse_primitives import N_ACTION

from ..contract.errors import BadInput, Problem
from ..dicom.net import provider
from ..dicom.net.exchange import Backing
from ..dicom.net.listener import who_calls
from ..runtime.node import Node
from .archive import Archive, Intake, failure_status
from .commitment import PUSH_MODEL, commit

log = logging.getLogger(__name__)


def _on_store(node: Node, event: evt.Event) -> Dataset:
    sink: Any = event.request._dataset_file
    who, began, answer = who_calls(event.assoc), time.monotonic(), Dataset()
    try:
        if sink is None:
            raise BadInput("it has no data set")
        node.audit.note(who, "store", sink.taker.commit().resource.path, 1)
        answer.Status = 0x0000
    except Problem as problem:
        log.warning("refused a C-STORE from %s: %s", who.address, problem.message)
        node.audit.note(who, "refuse", f"C-STORE: {problem.message}")
        answer.Status, answer.ErrorComment = failure_status(problem), problem.message[:64]
    node.metrics.answered("C-STORE", f"{answer.Status:04X}", began)
    return answer


def listen(node: Node, archive: Archive, backing: Backing) -> None:
    commitment = {PUSH_MODEL: (N_ACTION, partial(commit, archive))}
    provider.serve(
        node,
        backing,
        partial(Intake, archive),
        [(evt.EVT_C_STORE, partial(_on_store, node))],
        commitment,
    )
