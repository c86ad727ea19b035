"""The route of report queries, at a site and at the broker."""

from collections.abc import Awaitable, Callable

from aiohttp import web

from ...contract.reports.query import ReportAnswer, ReportQuery
from ...runtime.access import Rule
from ...runtime.web import Route, body, note

Ask = Callable[[web.Request, ReportQuery], Awaitable[ReportAnswer]]


def route(rule: Rule, ask: Ask, prefix: str = "") -> Route:
    async def handle(request: web.Request) -> ReportAnswer:
        answer = await ask(request, query := await body(request, ReportQuery))
        keys = sorted(query.model_dump(exclude_defaults=True).keys() - {"offset", "limit"})
        note(request, "search", f"reports by {', '.join(keys) or 'nothing'}", answer.count)
        return answer

    return Route("POST", f"{prefix}/v1/reports/query", rule, handle)
