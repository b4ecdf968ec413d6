"""The daemon's routes. All of them only read."""

from collections.abc import Awaitable, Callable, Mapping

from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.aiohttp import make_aiohttp_handler

from streamid.service.worker import Worker

Check = Callable[[], str | None]  # says what is wrong, if anything

_INDEX = "streamid\n\n/feeders\n/feeders/NAME/estimate\n/metrics\n/healthz\n/readyz\n"


def make_app(
    workers: Mapping[str, Worker], registry: CollectorRegistry, health: Check, ready: Check
) -> web.Application:
    async def index(_: web.Request) -> web.Response:
        return web.Response(text=_INDEX)

    async def feeders(_: web.Request) -> web.Response:
        results = [worker.latest.result for worker in workers.values()]
        return web.json_response([{"feeder": r.feeder, "status": r.status, "reasons": r.reasons} for r in results])

    async def estimate(request: web.Request) -> web.Response:
        if worker := workers.get(request.match_info["name"]):
            return web.Response(body=worker.latest.document, content_type="application/json")
        return web.json_response({"error": "no such feeder; /feeders lists them"}, status=404)

    app = web.Application()
    app.router.add_get("/", index)
    app.router.add_get("/feeders", feeders)
    app.router.add_get("/feeders/{name:.+}/estimate", estimate)
    app.router.add_get("/metrics", make_aiohttp_handler(registry))
    app.router.add_get("/healthz", _probe(health))
    app.router.add_get("/readyz", _probe(ready))
    return app


def _probe(check: Check) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handler(_: web.Request) -> web.Response:
        problem = check()
        return web.Response(text=f"{problem or 'ok'}\n", status=503 if problem else 200)

    return handler
