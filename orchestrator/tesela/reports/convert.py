"""From an XML report or a form to a DICOM-SR file."""

import datetime
import hashlib
import json
import re
import uuid
from collections.abc import Sequence
from typing import NamedTuple

from tesela_services.contract.errors import BadInput
from tesela_services.contract.part10 import is_uid
from tesela_services.contract.reports.codes import PATIENT_IDS
from tesela_services.contract.reports.templates import Template

from .checking import Finding
from .reading import Reading, read
from .sources import is_source, read_source
from .writing import Origin, Study, sr_file

__all__ = ["Converted", "Study", "convert", "converted", "is_source", "read_source"]


class Converted(NamedTuple):
    dicom: bytes
    sop_instance_uid: str
    template: Template | None
    findings: list[Finding]


def convert(
    raw: bytes,
    name: str,
    templates: Sequence[Template],
    chosen: Template | None = None,
    study: Study | None = None,
) -> Converted:
    return converted(read(raw, name, templates, chosen), name, study)


def converted(reading: Reading, name: str, study: Study | None = None) -> Converted:
    if fault := _other_patient(reading, study) if study else patient_fault(reading):
        raise BadInput(f"cannot convert {name}: {fault[0]}", fault[1])
    # The template's version is left out: a report stays the same report under a newer one.
    seed = json.dumps([reading.canonical, reading.template_name, study and study.StudyInstanceUID])
    known = study.StudyDate if study and re.fullmatch("[0-9]{8}", study.StudyDate) else ""
    origin = Origin(
        series_uid=_uid("series", seed),
        sop_instance_uid=_uid("instance", seed),
        date=reading.date or known or f"{datetime.date.today():%Y%m%d}",
        time=reading.time or "000000",
        template=reading.template_name,
        template_digest=reading.template.digest if reading.template else "",
        report_id=reading.id,
    )
    study = study or reading.patient._replace(
        StudyInstanceUID=_uid("study", seed), StudyDate=reading.date, StudyTime=reading.time
    )
    dicom = sr_file(reading.root, study, origin)
    return Converted(dicom, origin.sop_instance_uid, reading.template, reading.findings)


def patient_fault(reading: Reading) -> tuple[str, str] | None:
    """With its remedy. Cutting a name or an ID short could make two patients one."""
    patient, template = reading.patient, reading.template
    if not patient.PatientID:
        field = template.header.patient_id if template else ""
        where = field or f"a TEXT item {' or '.join(PATIENT_IDS)} directly under the root"
        return "it names no patient ID", f"give one in {where}"
    for what, text in (("ID", patient.PatientID), ("name", patient.PatientName)):
        if len(text.encode()) > 64 or re.search(r"[\\\n]", text):
            return f"DICOM cannot hold the patient's {what}", "write up to 64 bytes, without a \\"
    if patient.PatientName.count("=") > 2 or re.search(r"(\^[^=^]*){5}", patient.PatientName):
        return "the patient's name has too many parts", "write it as Family^Given"
    return None


def _other_patient(reading: Reading, study: Study) -> tuple[str, str] | None:
    if not is_uid(study.StudyInstanceUID):
        return "the image has no Study Instance UID", "name another image of the study"
    if reading.patient.PatientID not in ("", study.PatientID.strip()):
        return "its patient ID is not the study's", "name an image of the same patient"
    return None if study.PatientID.strip() else patient_fault(reading)


def _uid(role: str, seed: str) -> str:
    digest = hashlib.sha256(f"{role} {seed}".encode()).digest()
    return f"2.25.{uuid.UUID(bytes=digest[:16], version=5).int}"
