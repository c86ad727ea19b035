"""The files of a copy that are not DICOM: its tables, its manifest and its descriptions."""

import contextlib
import importlib.util
import tempfile
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from pathlib import Path
from typing import BinaryIO

from tesela_services.contract.datasets.describing import descriptions
from tesela_services.contract.datasets.manifest import MANIFEST, Head, Line, written
from tesela_services.contract.datasets.messages import Dataset
from tesela_services.contract.datasets.tables import ITEMS, REPORTS, Cell, Tables
from tesela_services.contract.errors import BadInput, install_extra
from tesela_services.contract.reports.templates import Template

from ...system.atomic_files import atomic_write
from .folder import digest_of


def wants_parquet(folder: Path, asked: bool) -> bool:
    """An earlier table must not stay behind, with rows that have been withdrawn since."""
    return asked or (folder / f"{REPORTS}.parquet").exists()


def require_parquet() -> None:
    if not importlib.util.find_spec("pyarrow"):
        raise BadInput("cannot write Parquet without pyarrow", install_extra("parquet"))


def write_files(
    folder: Path,
    dataset: Dataset,
    lines: Callable[[], Iterable[Line]],
    templates: Mapping[str, Template],
    parquet: bool,
) -> list[str]:
    """Returns why some reports are not in the tables."""
    from ...reports.dicom_files import read_content

    def write(name: str, pieces: Iterable[bytes]) -> None:
        with atomic_write(folder / name) as draft:
            draft.file.writelines(pieces)

    unread, names = [], []
    with tempfile.TemporaryFile(dir=folder) as spool:
        tables = Tables(templates, spool)
        for line in lines():
            try:
                if line.is_report and line.state == "present":
                    tables.add(line, read_content(folder / line.file))
            except BadInput as problem:
                unread.append(problem.message)
        for table in (REPORTS, ITEMS):
            names.append(f"{table}.csv")
            write(names[-1], tables.csv(table))
            if parquet:
                names.append(f"{table}.parquet")
                with atomic_write(folder / names[-1]) as draft:
                    _write_parquet(tables, table, draft.file)
        head = Head(**dict(dataset), tables={name: digest_of(folder / name) for name in names})
        for name, content in descriptions(head, tables).items():
            write(name, [content])
    write(MANIFEST, written(head, lines()))
    return unread


def _write_parquet(tables: Tables, table: str, file: BinaryIO) -> None:
    import pyarrow
    from pyarrow.parquet import ParquetWriter

    types = {
        "text": pyarrow.string(),
        "number": pyarrow.float64(),
        "integer": pyarrow.int64(),
        "boolean": pyarrow.bool_(),
        "date": pyarrow.date32(),
    }
    columns = tables.columns(table)
    schema = pyarrow.schema([(one.name, types[one.kind]) for one in columns])
    with ParquetWriter(file, schema) as writer:
        for rows in tables.batches(table):
            cells = [[_typed(row[at], one.kind) for row in rows] for at, one in enumerate(columns)]
            writer.write_table(pyarrow.table(cells, schema=schema))


def _typed(cell: Cell, kind: str) -> object:
    if cell is None or kind not in ("date", "number"):
        return cell
    with contextlib.suppress(ValueError):  # A report may name a day that does not exist.
        return date.fromisoformat(str(cell)) if kind == "date" else float(cell)
    return None
