"""The services of a Tesela federation."""

__version__ = "0.1.0"
