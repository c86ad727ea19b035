"""A report's items as a Comprehensive SR file."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from tesela_services.contract.attributes import BY_KEYWORD
from tesela_services.contract.part10 import EXPLICIT_LITTLE, file_head
from tesela_services.contract.reports import content
from tesela_services.contract.reports.codes import Code, designator
from tesela_services.contract.reports.content import Item
from tesela_services.contract.tree import CHARACTER_SET, UTF_8, Tree, encoded

from .checking import is_empty
from .trencadis import NO_UNIT

COMPREHENSIVE_SR = "1.2.840.10008.5.1.4.1.1.88.33"
ELLIPSIS = "..."

_VRS = {"TEXT": "UT", "DATE": "DA", "TIME": "TM", "DATETIME": "DT"}
_OPTIONAL = ("IssuerOfPatientID", "StudyDescription")


class Study(NamedTuple):
    """What a report shares with the images of its study."""

    PatientID: str = ""
    PatientName: str = ""
    IssuerOfPatientID: str = ""
    PatientBirthDate: str = ""
    PatientSex: str = ""
    StudyInstanceUID: str = ""
    StudyDate: str = ""
    StudyTime: str = ""
    StudyID: str = ""
    AccessionNumber: str = ""
    ReferringPhysicianName: str = ""
    StudyDescription: str = ""

    @classmethod
    def of(cls, attributes: Mapping[str, str]) -> "Study":
        return cls(*(attributes.get(keyword) or "" for keyword in cls._fields))


class Origin(NamedTuple):
    series_uid: str
    sop_instance_uid: str
    date: str
    time: str
    template: str
    template_digest: str
    report_id: str


def shortened(text: str) -> str:
    """To an LO. Validators count its bytes, although the standard counts characters."""
    raw = text.replace("\\", "/").encode()
    return raw.decode() if len(raw) <= 64 else raw[:61].decode(errors="ignore") + ELLIPSIS


def sr_file(root: Item, study: Study, origin: Origin) -> bytes:
    group = f"{content.PRIVATE_GROUP:04X}"
    private = {
        content.TEMPLATE_NAME: ("LO", origin.template),
        content.TEMPLATE_DIGEST: ("LO", origin.template_digest),
        content.REPORT_ID: ("UT", origin.report_id),
    }
    data_set: Tree = {
        **{
            f"{BY_KEYWORD[keyword].tag:08X}": (BY_KEYWORD[keyword].vr, text)
            for keyword, text in study._asdict().items()
            if text or keyword not in _OPTIONAL
        },
        CHARACTER_SET: ("CS", UTF_8),
        "00080016": ("UI", COMPREHENSIVE_SR),
        "00080018": ("UI", origin.sop_instance_uid),
        "00080023": ("DA", origin.date),
        "00080033": ("TM", origin.time),
        "00080060": ("CS", "SR"),
        "00080070": ("LO", "Tesela"),
        "0008103E": ("LO", shortened(root.concept.meaning if root.concept else "")),
        "00081111": ("SQ", []),
        "0020000E": ("UI", origin.series_uid),
        "00200011": ("IS", "900"),  # Viewers sort by it, and reports come after images.
        "00200013": ("IS", "1"),
        "0040A372": ("SQ", []),
        "0040A491": ("CS", "COMPLETE"),
        "0040A493": ("CS", "UNVERIFIED"),
        f"{group}0010": ("LO", content.PRIVATE_CREATOR),
        **{f"{group}10{element:02X}": value for element, value in private.items() if value[1]},
        **_item(root),
    }
    head = file_head(COMPREHENSIVE_SR, origin.sop_instance_uid, EXPLICIT_LITTLE)
    return head + encoded(data_set, implicit=False)


def _code(code: Code) -> tuple[str, list[Tree]]:
    tag, vr = ("00080100", "SH") if len(code.value.encode()) <= 16 else ("00080119", "UC")
    if re.fullmatch(r"(urn:|https?://)[!-~]+", code.value):
        tag, vr = "00080120", "UR"
    coded = {
        tag: (vr, code.value),
        "00080102": ("SH", designator(code.scheme)),
        "00080104": ("LO", shortened(code.meaning or code.value)),
    }
    return "SQ", [coded]


def _measured(item: Item) -> Tree:
    measured: Tree = {"004008EA": _code(item.unit or NO_UNIT), "0040A30A": ("DS", item.text)}
    if len(item.text) > 16:
        rounded = (f"{float(item.text):.{digits}g}" for digits in range(16, 0, -1))
        measured["0040A30A"] = ("DS", next(one for one in rounded if len(one) <= 16))
        measured["0040A161"] = ("FD", item.text)
    return measured


def _item(item: Item) -> Tree:
    """Empty if it is left out. An empty value that holds other items becomes their container."""
    kind = "CONTAINER" if is_empty(item) else item.kind
    relationship = ("CS", "CONTAINS" if kind == "CONTAINER" else "HAS PROPERTIES")
    children = [one | {"0040A010": relationship} for one in map(_item, item.children) if one]
    if not item.concept or (is_empty(item) and not children):
        return {}
    tree: Tree = {"0040A040": ("CS", kind), "0040A043": _code(item.concept)}
    if kind == "CONTAINER":
        tree["0040A050"] = ("CS", "SEPARATE")
    elif item.code:
        tree["0040A168"] = _code(item.code)
    elif kind == "NUM":
        tree["0040A300"] = ("SQ", [_measured(item)])
    else:
        tree[content.TEXT_OF[kind]] = (_VRS[kind], item.text)
    if children:
        tree[content.CONTENT] = ("SQ", children)
    return tree
