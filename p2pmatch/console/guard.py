"""Keeps other web pages, and other users of this machine, from driving the console.

The token is the first part of every path. A cookie would not do: browsers send it to every port
of a host, so any other local server would learn it.
"""

import re
from secrets import compare_digest

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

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


def protect(app: web.Application, token: str) -> None:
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
