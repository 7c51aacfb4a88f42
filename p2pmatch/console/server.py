"""Serves the console on loopback, and keeps other web pages and local users from driving it.

The token is the first part of every path. A cookie would not do: browsers send it to every port
of a host, so any other local server would learn it.
"""

import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from secrets import compare_digest, token_urlsafe

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from p2pmatch.console.routes import Routes
from p2pmatch.console.workspace import Workspace
from p2pmatch.errors import P2PMatchError

_LOOPBACK = "127.0.0.1"
_PAGE = Path(__file__).parent / "page"
_LARGEST_UPLOAD = 32 << 20
"""A saved trace is the largest thing that the page sends."""


@asynccontextmanager
async def serving(workspace: Workspace, port: int) -> AsyncIterator[str]:
    """Gives the address to open. Port 0 takes any that is free."""
    token = token_urlsafe(24)
    # An access log would hold the token.
    runner = web.AppRunner(_app(workspace, token), access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, _LOOPBACK, port).start()
        except OSError as error:
            reason = os.strerror(error.errno or 0).lower()
            raise P2PMatchError(
                f"cannot listen on port {port}: {reason}; choose another --port, or leave it out"
            ) from error
        yield f"http://{_LOOPBACK}:{runner.addresses[0][1]}/{token}/"
    finally:
        await runner.cleanup()


# Any port passes, so that `ssh -L` may choose another. A rebound DNS name does not.
_LOOPBACK_HOST = re.compile(r"(?:127\.0\.0\.1|localhost|\[::1\])(?::\d{1,5})?", re.ASCII)
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With no policy allowed, the browser refuses to turn any string into markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    # "no-referrer" would make some browsers send our own POSTs with `Origin: null`.
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _app(workspace: Workspace, token: str) -> web.Application:
    async def index(_: web.Request) -> web.FileResponse:
        return web.FileResponse(_PAGE / "index.html")

    async def to_index(_: web.Request) -> web.Response:
        raise web.HTTPFound(f"/{token}/")

    app = web.Application(client_max_size=_LARGEST_UPLOAD)
    _protect(app, token)
    app.router.add_get(f"/{token}", to_index)
    app.router.add_get(f"/{token}/", index)
    app.router.add_static(f"/{token}/page", _PAGE)
    app.add_routes(Routes(workspace).under(f"/{token}/api"))
    return app


def _protect(app: web.Application, token: str) -> None:
    """Check every request to the app, whether or not a route takes it."""
    app.middlewares.insert(0, _admission(token))
    app.on_response_prepare.append(_add_headers)


def _admission(token: str) -> Middleware:
    @web.middleware
    async def admit(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        if not _LOOPBACK_HOST.fullmatch(host):
            raise web.HTTPForbidden(text="The console answers only as 127.0.0.1 or localhost.\n")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            raise web.HTTPForbidden(text="Other pages may not use the console.\n")
        given = request.raw_path.removeprefix("/").partition("/")[0]
        if not compare_digest(given.encode(errors="replace"), token.encode()):
            advice = "Open the whole address that `p2pmatch console` printed. It is new each time."
            raise web.HTTPForbidden(text=f"The token is missing or wrong. {advice}\n")
        return await handler(request)

    return admit


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
