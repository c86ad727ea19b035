"""What the images of a series have in common, so that only the rest of each is read."""

from collections.abc import Container, Mapping

from ..file_header import FileHeader
from .outline import is_explicit, plain_value

Values = dict[int, tuple[str, str]]  # by tag: the VR and the text


class Likeness:
    """An image's elements as runs of bytes that stay, between single values that change."""

    def __init__(
        self, syntax: str, explicit: bool, elements: Mapping[int, bytes], changing: Container[int]
    ) -> None:
        self._syntax, self._explicit = syntax, explicit
        self._runs: list[tuple[bytes, int]] = []  # each up to the length of that tag's value
        run: list[bytes] = []
        for tag, raw in elements.items():
            if tag in changing:
                self._runs.append((b"".join([*run, raw[: 6 if explicit else 4]]), tag))
                run = []
            else:
                run.append(raw)
        self._last = b"".join(run)

    def changes(self, content: bytes, head: FileHeader) -> tuple[Values, int] | None:
        """Its changing values, and where its elements end. None if it differs in anything else."""
        explicit, at, values = self._explicit, head.length, Values()
        if head.transfer_syntax != self._syntax or is_explicit(content, head) != explicit:
            return None
        width = 2 if explicit else 4
        for run, tag in self._runs:
            if not content.startswith(run, at):
                return None
            start = at + len(run) + width
            at = start + int.from_bytes(content[start - width : start], "little")
            if not (value := plain_value(tag, content[start - 8 : at], explicit)):
                return None
            values[tag] = value
        return (values, at + len(self._last)) if content.startswith(self._last, at) else None
