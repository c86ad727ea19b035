"""XML as elements that remember their lines. Nothing outside the file is ever read."""

import re
from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from tesela_services.contract.errors import BadInput

from .sources import text_of
from .values import one_line

MAX_DEPTH = 64
MAX_ELEMENTS = 200_000

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*>", re.IGNORECASE)


@dataclass(slots=True)
class Element:
    """Names are in capitals, however the file writes them."""

    tag: str
    attributes: dict[str, str]
    file: str
    line: int
    pieces: list[str] = field(default_factory=list)
    children: list["Element"] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces)

    def error(self, message: str, remedy: str) -> BadInput:
        return BadInput(f"{self.file}:{self.line}: {message}", remedy)

    def child(self, tag: str) -> "Element | None":
        found = [one for one in self.children if one.tag == tag]
        if len(found) > 1:
            raise found[1].error(f"cannot use a second {tag} in {self.tag}", "keep one")
        return found[0] if found else None

    def words(self, tag: str) -> str:
        return one_line(found.text) if (found := self.child(tag)) else ""


def parse_xml(raw: bytes, name: str) -> Element:
    # The text is decoded already, so the declaration has no more to say.
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text_of(raw, name))
    parser = expat.ParserCreate("utf-8")
    opened, elements = [Element("", {}, name, 1)], 0

    def refuse(message: str, remedy: str) -> NoReturn:
        raise BadInput(f"{name}:{parser.CurrentLineNumber}: {message}", remedy)

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal elements
        elements += 1
        if len(opened) > MAX_DEPTH or elements > MAX_ELEMENTS:
            limits = f"over {MAX_ELEMENTS:,} elements, or elements over {MAX_DEPTH} deep"
            refuse(f"cannot read {limits}", "split or flatten it")
        tag = tag.rpartition(":")[2].upper()
        if tag == "INCLUDE":
            refuse("cannot follow an external reference", "put what it names into the file")
        named = {key.upper(): one_line(value) for key, value in attributes.items()}
        element = Element(tag, named, name, parser.CurrentLineNumber)
        opened[-1].children.append(element)
        opened.append(element)

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: opened.pop()
    parser.CharacterDataHandler = lambda piece: opened[-1].pieces.append(piece)
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "cannot read a DOCTYPE: entities and external references are refused",
        "remove it, and write out what its entities stand for",
    )
    try:
        parser.Parse(text.encode(), True)
    except expat.ExpatError as error:
        raise BadInput(
            f"{name}:{error.lineno}: cannot read this as XML: {expat.ErrorString(error.code)}",
            "check that it is whole, that tags match, and that & and < are &amp; and &lt;",
        ) from None
    return opened[0].children[0]
