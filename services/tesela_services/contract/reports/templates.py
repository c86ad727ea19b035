"""A template, as the ontology server keeps it, whichever form it was written in."""

import hashlib
from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import StringConstraints

from ..files import Model, Record
from .codes import Code

NAME_PATTERN = r"^[a-z0-9][a-z0-9_.-]{0,63}$"
TemplateName = Annotated[str, StringConstraints(pattern=NAME_PATTERN)]
Kind = Literal["CONTAINER", "TEXT", "NUM", "CODE", "DATE", "TIME", "DATETIME"]


class Node(Model):
    kind: Kind
    concept: Code
    unit: Code | None = None
    boolean: bool = False  # a NUM that is 0 or 1
    codes: tuple[Code, ...] = ()  # what a CODE can be
    children: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()


class Template(Record):
    name: TemplateName
    title: str = ""
    root: Node

    @property
    def content(self) -> bytes:
        """Without defaults, so that a field that a later version adds changes no digest."""
        body = self.model_dump_json(exclude_defaults=True, exclude={"format"})
        return f'{{"format":{self.format},{body[1:]}'.encode()

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()
