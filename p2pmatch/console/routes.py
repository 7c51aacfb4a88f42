"""What the page may ask. An answer is JSON; a failure is `{"refused": what to do}`."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from p2pmatch.console.drawing import draw
from p2pmatch.console.lab import Lab
from p2pmatch.console.runs import describe_failure, read_pattern
from p2pmatch.console.workspace import Workspace
from p2pmatch.debug.model import Trace
from p2pmatch.debug.network import view_network
from p2pmatch.debug.tracing import dump_trace, fetch_trace, parse_trace, recent_queries
from p2pmatch.errors import InputError, NetworkError
from p2pmatch.jobs.info.originator import describe
from p2pmatch.jobs.pattern.originator import cut_fragment
from p2pmatch.query.checks import as_count, as_object
from p2pmatch.scenario.values import as_texts
from p2pmatch.sim import PROFILES

_RUNS_CHARTED = 500
_MOST_FIELDS, _MOST_HOPS = 64, 4


class Routes:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._trace: Trace | None = None
        """The one last shown, so that saving gives just that."""

    def under(self, prefix: str) -> list[web.RouteDef]:
        table = [
            ("GET", "state", self._state),
            ("GET", "network", self._network),
            ("GET", "data", self._data),
            ("GET", "history", self._history),
            ("POST", "pattern", self._pattern),
            ("POST", "fragment", self._fragment),
            ("GET", "runs/{kind}", self._run),
            ("POST", "runs/{kind}", self._start),
            ("POST", "runs/{kind}/stop", self._stop),
            ("GET", "matches.csv", self._matches),
            ("GET", "beliefs", self._beliefs),
            ("GET", "traces", self._traces),
            ("GET", "trace", self._fetch_trace),
            ("POST", "trace", self._open_trace),
            ("GET", "trace.json", self._save_trace),
            ("POST", "lab", self._open_lab),
            ("POST", "lab/close", self._close_lab),
            ("POST", "lab/link", self._change_link),
            ("POST", "lab/peer", self._change_peer),
        ]
        return [web.route(verb, f"{prefix}/{path}", _answering(ask)) for verb, path, ask in table]

    async def _state(self, _: web.Request) -> Any:
        return self._workspace.to_json() | {"profiles": list(PROFILES)}

    async def _network(self, _: web.Request) -> Any:
        return (await view_network(self._workspace.target().endpoint)).to_json()

    async def _data(self, _: web.Request) -> Any:
        found = await describe(self._workspace.target().endpoint, self._workspace.control({}))
        parts = {name: asdict(getattr(found, name)) for name in ("sizes", "nodes", "edges")}
        return parts | found.outcome.to_json()

    async def _history(self, _: web.Request) -> Any:
        history, problem = self._workspace.history, self._workspace.history_problem
        runs = await asyncio.to_thread(history.latest, _RUNS_CHARTED)
        return {"path": str(history.path), "problem": problem, "runs": list(map(vars, runs))}

    async def _pattern(self, request: web.Request) -> Any:
        text = (await _body(request)).get("pattern", "")
        return await asyncio.to_thread(lambda: draw(read_pattern(text)))

    async def _fragment(self, request: web.Request) -> Any:
        body = await _body(request)
        warnings: list[str] = []
        fragment = await cut_fragment(
            self._workspace.target().endpoint,
            as_texts(body.get("ids"), ("ids",)),
            as_count(body.get("hops", 1), ("hops",), 0, _MOST_HOPS),
            control=self._workspace.control({}),
            on_warning=warnings.append,
        )
        return draw(fragment) | {"warnings": warnings}

    async def _run(self, request: web.Request) -> Any:
        return self._workspace.run(request.match_info["kind"]).to_json()

    async def _start(self, request: web.Request) -> Any:
        body = await _body(request)
        return {"id": self._workspace.start(request.match_info["kind"], body).id}

    async def _stop(self, request: web.Request) -> None:
        self._workspace.run(request.match_info["kind"]).control.stop.set()

    async def _matches(self, _: web.Request) -> web.Response:
        if not (result := self._workspace.search().result):
            raise InputError("the query has no result yet")
        return web.Response(text=result.to_csv(), content_type="text/csv")

    async def _beliefs(self, request: web.Request) -> Any:
        search = self._workspace.search()
        last = len(search.query.nodes) - 1
        position = request.query.get("node", "")
        if position not in map(str, range(last + 1)):
            raise InputError(f"the query's nodes are numbered from 0 to {last}")
        return search.observer.beliefs(search.query.nodes[int(position)].name).to_json()

    async def _traces(self, _: web.Request) -> Any:
        recent = await recent_queries(self._workspace.target().endpoint)
        return [query.to_json() for query in recent]

    async def _fetch_trace(self, request: web.Request) -> Any:
        endpoint = self._workspace.target().endpoint
        self._trace = await fetch_trace(endpoint, request.query.get("job", ""))
        return self._trace.to_json()

    async def _open_trace(self, request: web.Request) -> Any:
        self._trace = await asyncio.to_thread(parse_trace, await request.read())
        return self._trace.to_json()

    async def _save_trace(self, _: web.Request) -> web.Response:
        if not self._trace:
            raise InputError("no trace is open")
        return web.json_response(text=dump_trace(self._trace))

    async def _open_lab(self, request: web.Request) -> None:
        await self._workspace.open_lab(await _body(request))

    async def _close_lab(self, _: web.Request) -> None:
        await self._workspace.close()

    async def _change_link(self, request: web.Request) -> None:
        self._lab().change_link(await _body(request))

    async def _change_peer(self, request: web.Request) -> None:
        await self._lab().change_peer(await _body(request))

    def _lab(self) -> Lab:
        if not self._workspace.lab:
            raise InputError("only an experiment's links and peers can be changed; start one")
        return self._workspace.lab


async def _body(request: web.Request) -> dict[str, Any]:
    try:
        document = json.loads(await request.read())
    except (ValueError, RecursionError):
        raise InputError("the request is not JSON") from None
    return dict(as_object(document, (), _MOST_FIELDS, "fields"))


def _answering(ask: Callable[[web.Request], Awaitable[Any]]) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        try:
            answer = await ask(request)
            if isinstance(answer, web.Response):
                return answer
            text = json.dumps({} if answer is None else answer, allow_nan=False)
            return web.json_response(text=text)
        except web.HTTPRequestEntityTooLarge:
            reason = f"the file is over the limit of {request.client_max_size >> 20} MiB"
            return web.json_response({"refused": reason}, status=413)
        except Exception as error:
            return web.json_response({"refused": describe_failure(error)}, status=_status(error))

    return handle


def _status(error: Exception) -> int:
    return 400 if isinstance(error, InputError) else 502 if isinstance(error, NetworkError) else 500
