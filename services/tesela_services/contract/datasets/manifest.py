"""`manifest.json`: a dataset's record, and each object with what became of it in one copy."""

from collections.abc import Callable, Iterable, Iterator
from typing import Annotated

from pydantic import StringConstraints

from ..names import Name
from .messages import Dataset, Member

MANIFEST = "manifest.json"
OBJECTS_FOLLOW = b',"objects":[\n'

_FILE = r"^([0-9][0-9.]{0,63}/[0-9][0-9.]{0,63}(-[a-z0-9-]{1,40})?\.dcm)?$"


class Line(Member):
    site: Name
    file: Annotated[str, StringConstraints(pattern=_FILE)] = ""


class Head(Dataset):
    tables: dict[Annotated[str, StringConstraints(pattern=r"^\w+\.\w+$")], str] = {}  # SHA-256


def line_for(site: str, member: Member, digest_at: Callable[[str], str | None]) -> Line:
    """`digest_at` tells what earlier lines have put in a file. Other bytes get the site's name."""
    stem = f"{member.study_uid}/{member.sop_instance_uid}"
    if digest_at(f"{stem}.dcm") not in (None, member.sha256):
        stem += f"-{site}"
    return Line(site=site, file=f"{stem}.dcm" if member.sha256 else "", **dict(member))


def written(head: Head, lines: Iterable[Line]) -> Iterator[bytes]:
    """JSON with an object on each line, so that no reader has to hold it whole."""
    yield head.model_dump_json().encode().removesuffix(b"}") + OBJECTS_FOLLOW
    separator = b""
    for line in lines:
        yield separator + line.model_dump_json().encode()
        separator = b",\n"
    yield b"\n]}\n"
