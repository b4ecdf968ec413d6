"""The daemon's routes. All of them only read."""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.aiohttp import make_aiohttp_handler

from streamid.formats.result import Result
from streamid.page import page_data, render
from streamid.service.health import Health
from streamid.service.roster import Roster

Check = Callable[[], str | None]  # says what is wrong, if anything


def make_app(roster: Roster, health: Health, registry: CollectorRegistry) -> web.Application:
    html = render()

    def served(name: str) -> Result:
        result, notices = roster.result(name), health.notices(name)
        return replace(result, reasons=[*notices, *result.reasons]) if notices else result

    def held(request: web.Request) -> str:
        name = request.match_info["name"]
        if name in roster.feeders and name not in roster.elsewhere:
            return name
        error = (
            "another daemon of the group holds this feeder"
            if name in roster.feeders
            else "no such feeder; /feeders lists them"
        )
        raise web.HTTPNotFound(text=json.dumps({"error": error}), content_type="application/json")

    async def index(_: web.Request) -> web.Response:
        return web.Response(text=html, content_type="text/html")

    async def feeders(_: web.Request) -> web.Response:
        names = [name for name in roster.feeders if name not in roster.elsewhere]
        problem = {"broker_problem": health.broker_problem()}
        return web.json_response([_summary(roster, served(name)) | problem for name in names])

    async def estimate(request: web.Request) -> web.Response:
        name = held(request)
        outcome = roster.workers[name].latest if name in roster.workers else None
        result = served(name)
        ready_made = outcome and outcome.is_whole and outcome.result is result
        body = outcome.record if outcome and ready_made else await asyncio.to_thread(result.to_json)
        return web.Response(body=body, content_type="application/json")

    async def page(request: web.Request) -> web.Response:
        return web.json_response(await asyncio.to_thread(page_data, served(held(request))))

    app = web.Application(client_max_size=1024)
    app.router.add_get("/", index)
    app.router.add_get("/feeders", feeders)
    app.router.add_get("/feeders/{name:.+}/estimate", estimate)
    app.router.add_get("/feeders/{name:.+}/page", page)
    app.router.add_get("/metrics", make_aiohttp_handler(registry))
    app.router.add_get("/healthz", _probe(health.not_alive))
    app.router.add_get("/readyz", _probe(health.not_ready))
    return app


def _summary(roster: Roster, result: Result) -> dict[str, object]:
    worker = roster.workers.get(result.feeder)
    return {key: getattr(result, key) for key in ("feeder", "status", "reasons", "windows", "t_end")} | {
        "rel_error": result.estimates[result.best].rel_error if result.best else None,
        "silent_seconds": round(time.monotonic() - worker.last_frame_at) if worker else None,
    }


def _probe(check: Check) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handler(_: web.Request) -> web.Response:
        problem = check()
        return web.Response(text=f"{problem or 'ok'}\n", status=503 if problem else 200)

    return handler
