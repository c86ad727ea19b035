"""DIMSE (PS3.4, PS3.7), on pynetdicom."""
