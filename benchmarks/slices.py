"""Many CT slices with a scanner's header, made by patching the bytes of one."""

import io
import random
from datetime import date, timedelta
from typing import NamedTuple

from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import CTImageStorage, ExplicitVRLittleEndian

FIRST_STUDY, OTHER_STUDIES = 100, 20  # slices
ROOT = "2.25."  # of every UID that varies

_SURNAMES = ("Alonso", "Blasco", "Ferrer", "Garcia", "Ibanez", "Molina", "Romero", "Torres")
_HEADER = {
    "SpecificCharacterSet": "ISO_IR 100",
    "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"],
    "SOPClassUID": CTImageStorage,
    "StudyTime": "101500",
    "SeriesTime": "101730",
    "AcquisitionTime": "101742.125",
    "Modality": "CT",
    "Manufacturer": "Example Medical",
    "ManufacturerModelName": "Helix 64",
    "InstitutionName": "General Hospital",
    "ReferringPhysicianName": "Navarro^Luis",
    "StationName": "CT02",
    "StudyDescription": "CT chest with contrast",
    "SeriesDescription": "Axial 1.25 mm lung",
    "PatientBirthDate": "19610412",
    "PatientSex": "F",
    "PatientWeight": "68",
    "BodyPartExamined": "CHEST",
    "ContrastBolusAgent": "Iohexol 350",
    "ScanOptions": "HELICAL MODE",
    "SliceThickness": "1.25",
    "KVP": "120",
    "DataCollectionDiameter": "500",
    "SoftwareVersions": "4.2.1",
    "ProtocolName": "Chest routine",
    "ReconstructionDiameter": "360",
    "DistanceSourceToDetector": "949.1",
    "DistanceSourceToPatient": "541",
    "GantryDetectorTilt": "0",
    "TableHeight": "160",
    "RotationDirection": "CW",
    "ExposureTime": "600",
    "XRayTubeCurrent": "240",
    "FilterType": "BODY FILTER",
    "ConvolutionKernel": "LUNG",
    "PatientPosition": "FFS",
    "StudyID": "1",
    "SeriesNumber": "2",
    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    "SamplesPerPixel": 1,
    "PhotometricInterpretation": "MONOCHROME2",
    "PixelSpacing": ["2.8125", "2.8125"],
    "BitsAllocated": 16,
    "BitsStored": 16,
    "HighBit": 15,
    "PixelRepresentation": 1,
    "WindowCenter": "-600",
    "WindowWidth": "1500",
    "RescaleIntercept": "-1024",
    "RescaleSlope": "1",
}


class Study(NamedTuple):
    uid: str
    patient: str
    name: str
    day: str


def _uid(level, number):
    return f"{ROOT}{level}{number:032}"


def study_of(image):
    number = max(0, (image - FIRST_STUDY) // OTHER_STUDIES + 1)
    patient = number // 2
    day = date(2020, 1, 1) + timedelta(number * 37 % 1461)
    name = f"{_SURNAMES[(patient + 5) % len(_SURNAMES)]}^Ana{patient:07}"
    return Study(_uid(1, number), f"P{patient:07}", name, f"{day:%Y%m%d}")


def instance_of(image):
    return _uid(4, image)


def frame_of(image):
    return _uid(3, int(study_of(image).uid[6:]))


def _varying(image):
    """Each value has one length in every slice."""
    study = study_of(image)
    return {
        "SOPInstanceUID": instance_of(image),
        "StudyInstanceUID": study.uid,
        "SeriesInstanceUID": _uid(2, int(study.uid[6:])),
        "FrameOfReferenceUID": frame_of(image),
        "AccessionNumber": f"A{study.uid[-9:]}",
        "PatientID": study.patient,
        "PatientName": study.name,
        "StudyDate": study.day,
        "InstanceNumber": f"+{image + 1:07}",
        "SliceLocation": f"-{image % 500 * 1.25:07.2f}",
    }


class Slices:
    def __init__(self, side=128):
        self._size = 2 * side**2
        made, buffer = Dataset(), io.BytesIO()
        made.file_meta = FileMetaDataset()
        made.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        self._first = _varying(0)
        made.update(_HEADER | self._first | {"Rows": side, "Columns": side})
        made.ImagePositionPatient = ["-180", "-180", self._first["SliceLocation"]]
        made.SeriesDate = made.AcquisitionDate = made.ContentDate = made.StudyDate
        made.add_new("PixelData", "OW", bytes(self._size))
        made.save_as(buffer, enforce_file_format=True)
        self._header = buffer.getvalue()[: -self._size]

    def __getitem__(self, image):
        header = self._header
        for keyword, value in _varying(image).items():
            header = header.replace(self._first[keyword].encode(), value.encode())
        return header + random.Random(image).randbytes(self._size)
