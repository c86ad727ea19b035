"""Takes and serves DICOM objects, which it keeps encrypted."""
