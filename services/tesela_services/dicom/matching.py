"""What a query means (PS3.4 C.2.2.2). Index engines translate this and do not reinterpret it."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date
from typing import Literal

from ..contract.attributes import BY_KEYWORD, Attribute, visible_at
from ..contract.errors import BadInput
from ..contract.messages import Query
from ..contract.part10 import is_uid

MAX_PATTERN = 1024
MAX_LIST = 1000
# Letters whose lower case depends on their place in a word, or on the language.
_ONE_CASE = str.maketrans("Σςİı", "σσii")


@dataclass(frozen=True)
class Condition:
    """On an attribute's `comparable` form. A range has two ends, both included."""

    attribute: Attribute
    kind: Literal["one of", "patterns", "range"]
    values: tuple[str, ...]


def comparable(attribute: Attribute, value: str) -> str:
    """The form in which a stored value and a query's value are compared."""
    if attribute.vr == "PN":
        groups = unicodedata.normalize("NFC", value).translate(_ONE_CASE).lower().split("=")
        return "=".join(group.rstrip("^ ") for group in groups).rstrip("=")
    if attribute.vr == "TM" and value:
        return _time(value, "000000.000000")
    if attribute.vr in ("IS", "US") and re.fullmatch(r"[+-]?[0-9]{1,12}", value):
        return str(int(value))
    return value


def conditions(query: Query) -> list[Condition]:
    searchable = visible_at(query.level)
    found = []
    for keyword, value in query.match.items():
        attribute = BY_KEYWORD.get(keyword)
        if attribute not in searchable or attribute is None:
            raise BadInput(
                f"cannot search on {keyword[:64]} at the {query.level} level",
                f"use {', '.join(one.keyword for one in searchable)}",
            )
        if value.strip().strip("*"):
            found.append(_condition(attribute, value.strip()))
    return found


def _condition(attribute: Attribute, value: str) -> Condition:
    if attribute.vr in ("DA", "TM"):
        low, high = _range(attribute, value)
        if low > high:
            raise BadInput(
                f"the range of {attribute.keyword} ends before it starts", "swap its ends"
            )
        return Condition(attribute, "range", (low, high))
    listed = re.split(r"[,\\]", value) if attribute.vr in ("UI", "CS") else [value]
    if len(listed) > MAX_LIST or max(map(len, listed)) > MAX_PATTERN:
        raise BadInput(
            f"cannot search on so long a value of {attribute.keyword}",
            f"list at most {MAX_LIST} values of at most {MAX_PATTERN} characters",
        )
    values = tuple(comparable(attribute, one.strip()) for one in listed)
    if attribute.vr == "UI" and not all(map(is_uid, values)):
        raise BadInput(f"cannot use that {attribute.keyword}", "a UID is up to 64 digits and dots")
    if attribute.vr == "PN":
        # A name matches in any one of its scripts: alphabetic=ideographic=phonetic.
        name = values[0]
        return Condition(attribute, "patterns", (name, f"{name}=*", f"*={name}", f"*={name}=*"))
    wild = "*" in value or "?" in value
    return Condition(attribute, "patterns" if wild else "one of", values)


def _range(attribute: Attribute, value: str) -> tuple[str, str]:
    low, dash, high = (end.strip() for end in value.partition("-"))
    high = high if dash else low
    if attribute.vr == "DA":
        if (low or high) and all(_is_date(end) for end in (low, high) if end):
            return low or "00000000", high or "99999999"
        form = "YYYYMMDD"
    else:
        pattern = r"[0-2][0-9](:?[0-5][0-9](:?[0-6][0-9](\.[0-9]{1,6})?)?)?"
        if (low or high) and all(re.fullmatch(pattern, end) for end in (low, high) if end):
            return _time(low, "000000.000000"), _time(high, "995999.999999")
        form = "HHMMSS"
    raise BadInput(
        f"cannot read the value of {attribute.keyword}",
        f"write {form}, or a range: {form}-{form}, {form}- or -{form}",
    )


def _is_date(text: str) -> bool:
    try:
        return len(text) == 8 and text.isdigit() and bool(date.fromisoformat(text))
    except ValueError:
        return False


def _time(text: str, filler: str) -> str:
    text = text.replace(":", "")
    return text + filler[len(text) :]
