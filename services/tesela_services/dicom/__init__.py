"""DICOM protocols that more than one service speaks."""
