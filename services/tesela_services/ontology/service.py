import asyncio
import hashlib
import re

from aiohttp import web

from ..contract.errors import BadInput, Refused
from ..contract.messages import TemplateList, TemplateVersion
from ..contract.probes import PROBE_TEMPLATE
from ..runtime.access import LEAD, member, role
from ..runtime.database import Database
from ..runtime.node import Node
from ..runtime.web import Route, content

_MIGRATIONS = [
    """CREATE TABLE templates (name TEXT, version INTEGER, media_type TEXT, sha256 TEXT,
                               content BLOB, PRIMARY KEY (name, version))"""
]
_NAME = re.compile(r"\w[\w.-]{0,99}")
_SUMMARY = "SELECT name, version, media_type, sha256 FROM templates"
_VERSION = "{version:[0-9]{1,9}}"


class Templates:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def add(self, request: web.Request) -> TemplateVersion:
        name, document = request.match_info["name"], await content(request)
        if name != PROBE_TEMPLATE and not _NAME.fullmatch(name):
            raise BadInput(
                "cannot use that template name", "use up to 100 letters, digits, `_`, `.` and `-`"
            )
        if not document:
            raise BadInput("cannot store an empty template", "send it as the request's body")
        return await asyncio.to_thread(self._add, name, request.content_type, document)

    def _add(self, name: str, media_type: str, document: bytes) -> TemplateVersion:
        """A version never changes. Sending the latest one again makes no new one."""
        digest = hashlib.sha256(document).hexdigest()
        with self._database.transaction() as db:
            latest = db.execute(
                f"{_SUMMARY} WHERE name = ? ORDER BY version DESC LIMIT 1", [name]
            ).fetchone()
            if latest and latest["sha256"] == digest:
                return TemplateVersion(**latest)
            version = latest["version"] + 1 if latest else 1
            db.execute(
                "INSERT INTO templates VALUES (?, ?, ?, ?, ?)",
                (name, version, media_type, digest, document),
            )
        return TemplateVersion(name=name, version=version, media_type=media_type, sha256=digest)

    async def list(self, request: web.Request) -> TemplateList:
        sql = f"{_SUMMARY} WHERE name != ? ORDER BY name, version"
        rows = await asyncio.to_thread(self._database.rows, sql, PROBE_TEMPLATE)
        return TemplateList(templates=[TemplateVersion(**row) for row in rows])

    async def get(self, request: web.Request) -> web.Response:
        rows = await asyncio.to_thread(
            self._database.rows,
            """SELECT version, media_type, content FROM templates
               WHERE name = ? AND version = coalesce(?, version) ORDER BY version DESC LIMIT 1""",
            request.match_info["name"],
            request.match_info.get("version"),
        )
        for version, media_type, document in rows:
            headers = {
                "Tesela-Template-Version": str(version),
                # A template that calls itself HTML must not run in a browser as this site.
                "Content-Security-Policy": "sandbox",
                "X-Content-Type-Options": "nosniff",
            }
            return web.Response(body=document, content_type=media_type, headers=headers)
        raise Refused(404, "cannot find that template", "GET /v1/templates lists them")

    async def remove_probe(self, request: web.Request) -> None:
        sql = "DELETE FROM templates WHERE name = ? AND version = ?"
        version = request.match_info["version"]
        await asyncio.to_thread(self._database.rows, sql, PROBE_TEMPLATE, version)


async def main(node: Node) -> None:
    templates = Templates(Database(node.data / "templates.sqlite", _MIGRATIONS))
    readers = role("reader") | member()
    await node.join()
    await node.serve(
        [
            Route("GET", "/v1/templates", readers, templates.list),
            Route("POST", "/v1/templates/{name}", role("admin"), templates.add),
            Route("GET", "/v1/templates/{name}", readers, templates.get),
            Route("GET", f"/v1/templates/{{name}}/{_VERSION}", readers, templates.get),
            Route(
                "DELETE", f"/v1/templates/{PROBE_TEMPLATE}/{_VERSION}", LEAD, templates.remove_probe
            ),
        ]
    )
