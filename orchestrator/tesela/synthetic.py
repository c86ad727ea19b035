"""Images of patients who do not exist, for probes and for the demo."""

import random
import secrets
from collections.abc import Iterator
from datetime import date, timedelta

from tesela_services.contract.attributes import BY_KEYWORD
from tesela_services.contract.part10 import EXPLICIT_LITTLE, Element, encode, file_head
from tesela_services.contract.reports.codes import Code
from tesela_services.contract.reports.templates import Node, Template

SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
SIDE = 64

_FAMILY = ("García", "Muñoz", "Ferrer", "Soler", "Navarro", "Zhukova", "Okafor", "Lindqvist")
_GIVEN = ("Ana", "Lucía", "Marta", "Irina", "Amara", "Elin", "Núria", "Carmen")
_EXAMS = (("MG", "Screening mammography"), ("US", "Breast ultrasound"), ("MR", "Breast MRI"))


def image(pixels: bytes, **attributes: str) -> bytes:
    """A Part 10 file of SIDE by SIDE grey bytes, with attributes by keyword."""
    elements: list[Element] = [
        (BY_KEYWORD[keyword].tag, BY_KEYWORD[keyword].vr, value)
        for keyword, value in {"SOPClassUID": SECONDARY_CAPTURE, **attributes}.items()
    ]
    elements += [
        (0x00080005, "CS", "ISO_IR 192"),
        (0x00080064, "CS", "SYN"),
        (0x00200020, "CS", ""),
        (0x00280002, "US", 1),
        (0x00280004, "CS", "MONOCHROME2"),
        (0x00280010, "US", SIDE),
        (0x00280011, "US", SIDE),
        (0x00280100, "US", 8),
        (0x00280101, "US", 8),
        (0x00280102, "US", 7),
        (0x00280103, "US", 0),
        (0x7FE00010, "OB", pixels),
    ]
    head = file_head(SECONDARY_CAPTURE, attributes["SOPInstanceUID"], EXPLICIT_LITTLE)
    return head + encode(elements)


def template(name: str) -> Template:
    """An empty one, unlike any other."""
    root = Node(kind="CONTAINER", concept=Code("99TESELA", secrets.token_hex(8), "Probe"))
    return Template(name=name, root=root)


def demo_studies(site: str, patients: int = 4) -> Iterator[tuple[dict[str, str], list[bytes]]]:
    """Attributes and images. The same for a site each time, so storing them again adds nothing."""
    chance = random.Random(site)
    for number in range(1, patients + 1):
        study = f"2.25.{chance.getrandbits(120)}"
        modality, description = chance.choice(_EXAMS)
        shared = {
            "PatientName": f"{chance.choice(_FAMILY)}^{chance.choice(_GIVEN)}",
            "PatientID": f"SYN-{number:03}",
            "IssuerOfPatientID": site,
            "PatientSex": "F",
            "PatientBirthDate": f"{date(1950, 1, 1) + timedelta(chance.randrange(12000)):%Y%m%d}",
            "StudyInstanceUID": study,
            "StudyDate": f"{date(2024, 1, 1) + timedelta(chance.randrange(700)):%Y%m%d}",
            "StudyTime": "093000",
            "StudyID": str(number),
            "StudyDescription": f"{description} (synthetic)",
            "AccessionNumber": f"A{chance.randrange(10**6):06}",
            "ReferringPhysicianName": "",
            "SeriesInstanceUID": f"{study}.1",
            "SeriesNumber": "1",
            "Modality": modality,
        }
        spot = (chance.randrange(10, 35), chance.randrange(22, 42))
        numbered = (
            {"SOPInstanceUID": f"{study}.1.{n}", "InstanceNumber": str(n)} for n in (1, 2, 3)
        )
        yield (
            shared,
            [image(_phantom(*spot, r), **own, **shared) for r, own in enumerate(numbered, 3)],
        )


def _phantom(spot_x: int, spot_y: int, radius: int) -> bytes:
    """Half an ellipse that fades outwards, with one bright spot."""

    def grey(x: int, y: int) -> int:
        if (x - spot_x) ** 2 + (y - spot_y) ** 2 <= radius**2:
            return 240
        reach = (x / 56) ** 2 + ((y - SIDE / 2) / 28) ** 2
        return int(170 - 110 * reach) if reach < 1 else 0

    return bytes(grey(x, y) for y in range(SIDE) for x in range(SIDE))
