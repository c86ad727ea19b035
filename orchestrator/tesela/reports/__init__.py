"""Templates and reports as files: reading, converting and checking them, with no federation."""
