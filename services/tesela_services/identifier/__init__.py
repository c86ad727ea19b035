"""Leases blocks of UIDs, and never the same UID twice."""
