"""The services of a Tesela federation."""

__version__ = "0.2.0"
