"""A log that cannot hold what users sent."""

import logging
import sys
import time
import traceback
import warnings
from typing import Any

from ..contract.errors import Problem

# It warns as it is imported, which is before logging starts.
warnings.filterwarnings("ignore", module="asyncssh")


def describe(error: BaseException) -> str:
    """Only our own messages and the system's are safe: a library's may quote a patient's name."""
    if isinstance(error, Problem):
        return f"{error.message} ({error.remedy})" if error.remedy else error.message
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return type(error).__name__


class _Formatter(logging.Formatter):
    def formatTime(self, record: logging.LogRecord, datefmt: str | None = None) -> str:
        return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))

    def formatException(self, ei: Any) -> str:
        return "".join(traceback.format_tb(ei[2])) + describe(ei[1])


def start_logging() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    # These libraries log and warn with the values and request lines that they could not parse.
    for library in ("pydicom", "pynetdicom", "aiohttp"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    warnings.simplefilter("ignore")
