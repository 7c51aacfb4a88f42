"""Serves the page and its routes on loopback."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from secrets import token_urlsafe

from aiohttp import web

from p2pmatch.console.guard import protect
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


def _app(workspace: Workspace, token: str) -> web.Application:
    async def index(_: web.Request) -> web.FileResponse:
        return web.FileResponse(_PAGE / "index.html")

    async def to_index(_: web.Request) -> web.Response:
        raise web.HTTPFound(f"/{token}/")

    app = web.Application(client_max_size=_LARGEST_UPLOAD)
    protect(app, token)
    app.router.add_get(f"/{token}", to_index)
    app.router.add_get(f"/{token}/", index)
    app.router.add_static(f"/{token}/page", _PAGE)
    app.add_routes(Routes(workspace).under(f"/{token}/api"))
    return app
