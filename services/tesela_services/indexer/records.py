"""The records that engines keep beside their files."""

from pathlib import Path
from typing import TypeVar

from ..contract.errors import NewerFormat, Problem
from ..contract.files import Record
from ..runtime.database import Corrupt

R = TypeVar("R", bound=Record)


def load_record(kind: type[R], path: Path) -> R | None:
    """A damaged one has the index rebuilt, whereas a newer one is refused."""
    try:
        return kind.load(path)
    except NewerFormat:
        raise
    except Problem:
        raise Corrupt(path, "it is damaged") from None
