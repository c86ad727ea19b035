"""VM images: Debian disks that boot by themselves, with the services installed."""
