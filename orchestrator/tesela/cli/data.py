"""Commands for the images themselves."""

import asyncio
import getpass
import os
import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from tesela_services.contract.clients import SearchClient
from tesela_services.contract.errors import BadInput, Problem, Refused, Unreachable
from tesela_services.contract.messages import (
    MAX_TOKEN_SECONDS,
    MAX_WINDOW,
    Answer,
    Match,
    Query,
    Token,
    TokenOrder,
)
from tesela_services.contract.names import CENTRE, Address, UserRole
from tesela_services.contract.part10 import is_uid

from .. import transfer
from ..federation import Federation, opened
from ..state import Home
from .options import FAILED, PARTIAL, Json, Vo, seconds_in
from .output import complain, count, print_json, say, table

# What a disc or a file manager puts beside the images.
_NOT_OBJECTS = ("dicomdir", ".ds_store", "thumbs.db", "desktop.ini")


def token(
    role: Annotated[
        UserRole, typer.Option(case_sensitive=False, help="What it allows.")
    ] = "reader",
    user: Annotated[str | None, typer.Option(help="Whom it is for; you, by default.")] = None,
    expires: Annotated[str, typer.Option(help="Its lifetime, such as 90s, 12h or 30d.")] = "24h",
    vo: Vo = None,
    as_json: Json = False,
) -> None:
    """Print a bearer token for DICOMweb clients."""
    seconds = seconds_in(expires, MAX_TOKEN_SECONDS)
    name = (user or _login()).encode(errors="replace").decode()[:200]

    async def ask() -> Token:
        async with opened(Home.of(vo)) as federation:
            federation.require_lead("issue tokens")
            return await federation.registry.token(
                TokenOrder(role=role, user=name, seconds=seconds)
            )

    issued = asyncio.run(ask())
    if as_json:
        print_json(issued.model_dump())
    else:
        print(issued.token)


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"


def store(
    names: Annotated[list[str], typer.Argument(metavar="PATH...", help="DICOM files or folders.")],
    site: Annotated[str, typer.Option(help="The site that keeps them.")],
    vo: Vo = None,
    as_json: Json = False,
) -> None:
    """Send DICOM files to a site. One that is refused does not stop the others."""
    paths = [Path(name) for name in names]
    if absent := [name or '""' for name in names if not os.path.exists(name)]:
        raise BadInput(f"cannot find {', '.join(absent)}", "check the path; nothing was sent")
    stored: list[dict[str, str]] = []
    refused: list[dict[str, str]] = []

    def refuse(file: object, reason: str) -> None:
        refused.append({"file": str(file), "reason": reason})
        complain(f"cannot store {file}: {reason}")

    async def send() -> None:
        async with opened(Home.of(vo)) as federation:
            to = federation.archive(site).address
            for file in _files(paths, lambda error: refuse(error.filename, str(error.strerror))):
                try:
                    if not file.is_file():
                        raise Refused(400, "it is not a regular file")
                    with file.open("rb") as content:
                        uid = await transfer.store(federation.caller, to, content)
                    stored.append({"file": str(file), "sop_instance_uid": uid})
                except Refused as refusal:
                    refuse(file, refusal.message)
                except Unreachable as problem:
                    refuse(file, problem.message)
                    complain("the rest was not sent", "run this again; sending twice is harmless")
                    return
                except OSError as error:
                    refuse(file, str(error.strerror))

    asyncio.run(send())
    if not stored and not refused:
        raise BadInput("there are no files to send", "name files, or folders that hold some")
    if as_json:
        print_json({"site": site.lower(), "stored": stored, "refused": refused})
    else:
        rest = f"; {len(refused)} refused" if refused else ""
        say(f"Stored {count(len(stored), 'file')} at {site.lower()}{rest}.")
    if refused:
        raise typer.Exit(FAILED)


def _files(paths: list[Path], on_error: Any) -> Iterator[Path]:
    visited: set[str] = set()
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        for folder, folders, names in os.walk(path, onerror=on_error, followlinks=True):
            if (real := os.path.realpath(folder)) in visited:
                folders.clear()
                continue
            visited.add(real)
            folders.sort()
            yield from (Path(folder, n) for n in sorted(names) if n.lower() not in _NOT_OBJECTS)


def find(
    name: Annotated[str, typer.Option(help="Part of the name, or a pattern with * and ?.")] = "",
    patient_id: Annotated[str, typer.Option("--patient-id", "--id", help="The whole ID.")] = "",
    modality: Annotated[str, typer.Option(help="Such as MG, or CT,MR.")] = "",
    since: Annotated[str, typer.Option("--from", help="The first study date, as 2024-01-31.")] = "",
    until: Annotated[str, typer.Option("--to", help="The last study date.")] = "",
    accession: Annotated[str, typer.Option(help="The accession number.")] = "",
    study: Annotated[str, typer.Option(help="The Study Instance UID.")] = "",
    site: Annotated[list[str] | None, typer.Option(help="Only this site; can be repeated.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=MAX_WINDOW, help="At most this many.")] = 1000,
    vo: Vo = None,
    as_json: Json = False,
) -> None:
    """Search the studies of every site, the latest first."""
    if name and not set("*?") & set(name):
        name = "*".join(["", *name.replace(",", " ").split(), ""])
    match = {
        "PatientName": name,
        "PatientID": patient_id,
        "ModalitiesInStudy": modality.upper(),
        "StudyDate": f"{_day(since)}-{_day(until)}" if since or until else "",
        "AccessionNumber": accession,
        "StudyInstanceUID": study,
    }
    match = {key: value.encode(errors="replace").decode() for key, value in match.items()}

    async def ask() -> Answer:
        async with opened(Home.of(vo)) as federation:
            sites = tuple(federation.known_site(one, centre=False) for one in site or ())
            source = await _source(federation, sites)
            query = Query(match=match, limit=limit + 1, sites=sites)
            try:
                return await SearchClient(federation.caller, source).search(query)
            except Refused as refusal:
                kind = BadInput if refusal.status == 400 else Problem
                raise kind(refusal.message, refusal.remedy) from None

    answer = asyncio.run(ask())
    studies, more = [_study(one) for one in answer.matches[:limit]], len(answer.matches) > limit
    if as_json:
        missing = list(answer.missing_sites)
        print_json(
            {"count": len(studies), "more": more, "studies": studies, "missing_sites": missing}
        )
    else:
        if studies:
            table(
                ("site", "patient", "ID", "date", "type", "objects", "study UID"),
                map(_row, studies),
            )
        say(
            count(len(studies), "study", "studies") + ("; raise --limit for more." if more else ".")
        )
    for missing_site, reason in answer.missing_sites.items():
        complain(f"{missing_site} is missing from this answer: {reason}")
    if answer.missing_sites:
        raise typer.Exit(PARTIAL)


async def _source(federation: Federation, sites: tuple[str, ...]) -> Address:
    """The broker; or the one site that was named while that is down, or that this admin runs."""
    broker = federation.desired.central("gateway").address
    if federation.desired.seat != CENTRE:
        return federation.archive(federation.desired.seat).address
    if len(sites) == 1:
        try:
            await SearchClient(federation.caller, broker).status(deadline=3)
        except Unreachable:
            return federation.archive(sites[0]).address
    return broker


def _day(text: str) -> str:
    if not text:
        return ""
    parts = re.fullmatch(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)|(\d{4})(\d\d)(\d\d)", text.strip())
    try:
        if parts:
            return (
                date(*(int(part) for part in parts.groups() if part)).isoformat().replace("-", "")
            )
    except ValueError:
        raise BadInput(f"there is no date {text}", "write year, month, day: 2024-01-31") from None
    raise BadInput(
        f"cannot tell the year, month and day in {text!r}", "write them in that order: 2024-01-31"
    )


def _study(match: Match) -> dict[str, Any]:
    found = match.attributes
    return {
        "site": match.site,
        "study_uid": found["StudyInstanceUID"],
        "patient_name": found["PatientName"],
        "patient_id": found["PatientID"],
        "issuer": found["IssuerOfPatientID"],
        "date": re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", found["StudyDate"]),
        "description": found["StudyDescription"],
        "accession": found["AccessionNumber"],
        "modalities": list(filter(None, found["ModalitiesInStudy"].split("\\"))),
        "series": int(found["NumberOfStudyRelatedSeries"]),
        "instances": int(found["NumberOfStudyRelatedInstances"]),
    }


def _row(study: dict[str, Any]) -> list[object]:
    first = [study[key] for key in ("site", "patient_name", "patient_id", "date")]
    return [*first, ",".join(study["modalities"]), study["instances"], study["study_uid"]]


def get(
    studies: Annotated[
        list[str], typer.Argument(metavar="STUDY_UID...", help="From `tesela find`.")
    ],
    folder: Annotated[
        Path, typer.Option("--out", "-o", help="Each study gets a folder here.")
    ] = Path(),
    site: Annotated[str | None, typer.Option(help="Only from this site.")] = None,
    vo: Vo = None,
    as_json: Json = False,
) -> None:
    """Retrieve studies as DICOM files, exactly as they were stored."""
    for uid in studies:
        if not is_uid(uid):
            raise BadInput(f"{uid!r} is not a UID", "copy it from `tesela find`")
    download = transfer.Download(folder)

    async def fetch() -> None:
        async with opened(Home.of(vo)) as federation:
            sites = (federation.known_site(site, centre=False),) if site else ()
            source = await _source(federation, sites)
            for uid in dict.fromkeys(studies):
                await download.study(federation.caller, source, sites, uid)

    asyncio.run(fetch())
    files, missing = [str(file) for file in download.files], download.missing_sites
    failed = [{"study_uid": uid, "reason": problem.message} for uid, problem in download.failures]
    for uid, problem in download.failures:
        complain(f"cannot get all of {uid}: {problem.message}", problem.remedy or "check the UID")
    if as_json:
        print_json({"files": files, "failed": failed, "missing_sites": sorted(missing)})
    else:
        say(f"Wrote {count(len(files), 'file')} under {folder.resolve()}.")
    if missing:
        complain(f"these sites did not answer, and may hold more: {', '.join(sorted(missing))}")
    if failed or missing:
        raise typer.Exit(FAILED if failed else PARTIAL)
