"""The daemon's routes. All of them only read."""

import asyncio
from collections.abc import Awaitable, Callable

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.aiohttp import make_aiohttp_handler

from streamid.formats.result import Result
from streamid.service.roster import Roster

Check = Callable[[], str | None]  # says what is wrong, if anything

_INDEX = "streamid\n\n/feeders\n/feeders/NAME/estimate\n/metrics\n/healthz\n/readyz\n"


def make_app(roster: Roster, registry: CollectorRegistry, health: Check, ready: Check) -> web.Application:
    async def index(_: web.Request) -> web.Response:
        return web.Response(text=_INDEX)

    async def feeders(_: web.Request) -> web.Response:
        results = [roster.result(name) for name in roster.feeders if name not in roster.elsewhere]
        return web.json_response([_summary(result) for result in results])

    async def estimate(request: web.Request) -> web.Response:
        name = request.match_info["name"]
        if name not in roster.feeders:
            return web.json_response({"error": "no such feeder; /feeders lists them"}, status=404)
        if name in roster.elsewhere:
            return web.json_response({"error": "another daemon of the group holds this feeder"}, status=404)
        outcome = roster.workers[name].latest if name in roster.workers else None
        body = outcome.record if outcome and outcome.is_whole else await asyncio.to_thread(roster.result(name).to_json)
        return web.Response(body=body, content_type="application/json")

    app = web.Application(client_max_size=1024)
    app.router.add_get("/", index)
    app.router.add_get("/feeders", feeders)
    app.router.add_get("/feeders/{name:.+}/estimate", estimate)
    app.router.add_get("/metrics", make_aiohttp_handler(registry))
    app.router.add_get("/healthz", _probe(health))
    app.router.add_get("/readyz", _probe(ready))
    return app


def _summary(result: Result) -> dict[str, object]:
    error = result.estimates[result.best].rel_error if result.best else None
    return {key: getattr(result, key) for key in ("feeder", "status", "reasons", "windows", "t_end")} | {
        "rel_error": error
    }


def _probe(check: Check) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handler(_: web.Request) -> web.Response:
        problem = check()
        return web.Response(text=f"{problem or 'ok'}\n", status=503 if problem else 200)

    return handler
