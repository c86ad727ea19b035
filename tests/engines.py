"""Opening each index engine for a test."""

import contextlib

from tesela_services.contract.stores import Store
from tesela_services.indexer.engine import open_engine
from tesela_services.runtime.footing import Footing


def opened(kind, request):
    folder = request.getfixturevalue("tmp_path")
    return contextlib.closing(open_engine(Footing(folder, Store(kind=kind), "tesela_test")))
