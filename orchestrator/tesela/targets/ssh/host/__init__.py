"""Programs that run on the host, with only the standard library."""
