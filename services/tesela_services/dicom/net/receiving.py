"""C-STORE, answered in the thread that reads the socket.

pynetdicom's own way passes each object between two polling threads, and takes longer over its
commands than the site takes to store it.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from pynetdicom import evt
from pynetdicom.pdu_primitives import P_DATA

from ...contract.part10 import file_head
from ...contract.tree import Tree, encoded
from .peers import COMMAND, LAST, primitive_of
from .pynetdicom_internals import (
    MAX_IN_MEMORY,
    accepted_context,
    idle_timer,
    read_pdus_with,
    rest_between_messages,
)

_SOP_CLASS, _FIELD, _MESSAGE, _DATA_SET, _INSTANCE = 0x0002, 0x0100, 0x0110, 0x0800, 0x1000
_STORE, _STORE_RESPONSE, _NO_DATA_SET = 0x0001, 0x8001, 0x0101
_CLASS_NOT_SUPPORTED = 0x0122
_PDU, _PDV, _P_DATA = struct.Struct(">BxL"), struct.Struct(">LBB"), 4
_FED_AT_ONCE = 1 << 17  # Most senders' PDUs have 16 KiB.


class Delivery(Protocol):
    """One object, as a Part 10 file."""

    def feed(self, data: bytes) -> None: ...

    def finish(self) -> tuple[int, str]:
        """The status, and why it is no success."""

    def discard(self) -> None: ...


class Refusal:
    """Where no object is taken. After an abort, storescu can exit as if all had been stored."""

    def __init__(self, _assoc: Any) -> None:
        pass

    def feed(self, data: bytes) -> None:
        pass

    def finish(self) -> tuple[int, str]:
        return _CLASS_NOT_SUPPORTED, "this node stores nothing; send it to a site"

    def discard(self) -> None:
        pass


class Receiver:
    """Takes one association's C-STORE requests, and passes all else on to pynetdicom."""

    def __init__(self, assoc: Any, new_delivery: Callable[[Any], Delivery]) -> None:
        self._assoc, self._new_delivery = assoc, new_delivery
        self._pass_on = assoc.dimse.receive_primitive
        self._command = b""
        self._request: dict[int, bytes] = {}
        self._delivery: Delivery | None = None
        self._unfed: list[bytes] = []
        self._context = self._held = 0
        assoc.dimse.receive_primitive = self._receive
        read_pdus_with(assoc, self._read)
        assoc.bind(evt.EVT_CONN_CLOSE, self._drop)
        rest_between_messages(assoc)

    def _drop(self, *_: object) -> None:
        if self._delivery:
            self._delivery.discard()
        self._delivery, self._unfed, self._held = None, [], 0

    def _read(self, read_any: Callable[[], None]) -> None:
        """Read a PDU, or the rest of an object, in which only P-DATA may come (PS3.8 9.3.5)."""
        dul = self._assoc.dul
        if not (self._delivery and dul.state_machine.current_state == "Sta6"):
            read_any()
            return
        with self._or_abort():
            while self._delivery:
                self._read_data(dul.socket.recv)
                idle_timer(self._assoc).restart()

    def _read_data(self, receive: Callable[[int], bytes]) -> None:
        kind, left = _PDU.unpack(receive(_PDU.size))
        if kind != _P_DATA:
            raise ValueError("another PDU in the middle of an object")
        while left:
            size, context, flags = _PDV.unpack(receive(_PDV.size))
            if size < 2 or (left := left - size - 4) < 0:
                raise ValueError("a fragment that does not fit its PDU")
            if len(data := receive(size - 2)) < size - 2:
                raise ValueError("a fragment that is cut off")
            self._take(context, flags, data)

    def _receive(self, primitive: P_DATA) -> None:
        with self._or_abort():
            for context, fragment in primitive.presentation_data_value_list:
                self._take(context, fragment[0], fragment[1:])

    @contextmanager
    def _or_abort(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._drop()
            self._assoc.dul.event_queue.put("Evt19")  # an invalid PDU

    def _take(self, context: int, flags: int, data: bytes) -> None:
        if self._delivery:
            if flags & COMMAND or context != self._context:
                raise ValueError("another message in the middle of an object")
            self._unfed.append(data)
            self._held += len(data) + 1  # Empty fragments must not gather without end.
            if flags & LAST or self._held >= _FED_AT_ONCE:
                self._delivery.feed(b"".join(self._unfed))
                self._unfed, self._held = [], 0
            if flags & LAST:
                self._answer(self._delivery)
        elif not flags & COMMAND:
            self._pass_on(primitive_of(context, flags, bytes(data)))
        elif len(self._command) + len(data) > MAX_IN_MEMORY:
            raise ValueError("an endless command")
        elif flags & LAST:
            command, self._command = self._command + data, b""
            self._begin(context, command)
        else:
            self._command += data

    def _begin(self, context: int, command: bytes) -> None:
        self._request = request = _elements(command)
        if _number(request[_FIELD]) != _STORE:
            self._pass_on(primitive_of(context, COMMAND | LAST, command))
            return
        syntax = accepted_context(self._assoc, context).transfer_syntax[0]
        self._context, self._delivery = context, self._new_delivery(self._assoc)
        if _number(request[_DATA_SET]) == _NO_DATA_SET:
            self._answer(self._delivery)
        else:
            uids = (_uid(request[tag]) for tag in (_SOP_CLASS, _INSTANCE))
            self._unfed.append(file_head(next(uids), next(uids), syntax))

    def _answer(self, delivery: Delivery) -> None:
        dul, request = self._assoc.dul, self._request
        idle_timer(self._assoc).stop()  # The sender is silent only because it waits.
        status, comment = delivery.finish()
        self._drop()
        idle_timer(self._assoc).restart()
        fields: Tree = {
            "00000002": ("UI", _uid(request[_SOP_CLASS])),
            "00000100": ("US", str(_STORE_RESPONSE)),
            "00000120": ("US", str(_number(request[_MESSAGE]))),
            "00000800": ("US", str(_NO_DATA_SET)),
            "00000900": ("US", str(status)),
            "00001000": ("UI", _uid(request[_INSTANCE])),
        }
        if comment:
            fields["00000902"] = ("LO", comment.replace("\\", "/")[:64])
        rest = encoded(fields, True, "ascii")
        rest = encoded({"00000000": ("UL", str(len(rest)))}, True) + rest
        room = max((self._assoc.dimse.maximum_pdu_size or MAX_IN_MEMORY) - 6, 2)
        for at in range(0, len(rest), room):
            flags = COMMAND | (LAST if at + room >= len(rest) else 0)
            dul.send_pdu(primitive_of(self._context, flags, rest[at : at + room]))


def _elements(command: bytes) -> dict[int, bytes]:
    """Parse a command set, which is flat and in implicit VR little endian (PS3.7 6.3.1)."""
    found, at = {}, 0
    while at + 8 <= len(command):
        element, length = struct.unpack_from("<2xHL", command, at)
        found[element], at = command[at + 8 : at + 8 + length], at + 8 + length
    return found


def _number(raw: bytes) -> int:
    return int.from_bytes(raw[:2], "little")


def _uid(raw: bytes) -> str:
    return raw[:64].decode("ascii", "ignore").strip("\0 ")
