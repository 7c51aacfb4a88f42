"""`p2pmatch console`: a web page on loopback that shows what a network and its queries do."""

import asyncio
import os
import sys
import webbrowser
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread

from p2pmatch.api.endpoints import local_endpoint
from p2pmatch.cli.flags import option, switch
from p2pmatch.cli.jobs import Source
from p2pmatch.cli.output import JsonFlag, print_json, printable
from p2pmatch.cli.signals import stop_signals
from p2pmatch.console.target import following
from p2pmatch.errors import InputError
from p2pmatch.network.endpoint import Endpoint
from p2pmatch.scenario.script import Scenario


@dataclass
class ConsoleFlags:
    scenario: list[Path] | None = option(
        "PATH", "Offer this scenario, or a folder of them, to play."
    )
    port: int = option("N", "On 127.0.0.1.", 0, min=0, max=65535, show_default="any")
    history: Path | None = option(
        "FILE", "Keep the history of runs here.", show_default="in your state folder"
    )
    no_browser: bool = switch("Only print the address.")


def console(source: Source, flags: ConsoleFlags, as_json: JsonFlag = False) -> None:
    if not (find_spec("aiohttp") and find_spec("platformdirs")):
        raise InputError("the console needs an extra: pip install 'p2pmatch[console]'")
    scenarios = [Scenario.load(file) for path in flags.scenario or () for file in _files(path)]
    asyncio.run(_serve(_opening(source), source, flags, scenarios, as_json))


def _files(path: Path) -> list[Path]:
    files = sorted(path.glob("*.toml")) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} holds no scenario; their names end in .toml")
    return files


def _opening(source: Source) -> AbstractAsyncContextManager[Endpoint] | None:
    if source.data and not source.join:
        return local_endpoint(source.reading.read(source.data), threaded=True)
    return source.open() if source.join else None


async def _serve(
    opening: AbstractAsyncContextManager[Endpoint] | None,
    source: Source,
    flags: ConsoleFlags,
    scenarios: list[Scenario],
    as_json: bool,
) -> None:
    from p2pmatch.console.history import History, usual_path
    from p2pmatch.console.server import serving
    from p2pmatch.console.workspace import Workspace

    history = History(flags.history or usual_path())
    async with AsyncExitStack() as stack:
        workspace = Workspace(None, history, scenarios, source.timeout, source.patience)
        if opening:
            name = printable(", ".join(map(str, source.join or source.data or ())))
            endpoint = await stack.enter_async_context(opening)
            workspace.own = await stack.enter_async_context(following(name, endpoint))
        stack.push_async_callback(workspace.close)
        url = await stack.enter_async_context(serving(workspace, flags.port))
        told_to_stop = asyncio.Event()
        for number in stop_signals():
            asyncio.get_running_loop().add_signal_handler(number, told_to_stop.set)
        if len(scenarios) == 1 and not opening:
            await workspace.open_lab({"scenario": 0})
        _announce(url, as_json)
        if not (flags.no_browser or as_json) and _has_desktop():
            _browse(url, Path(stack.enter_context(TemporaryDirectory(prefix="p2pmatch-"))))
        await told_to_stop.wait()


def _announce(url: str, as_json: bool) -> None:
    if as_json:
        print_json({"url": url})
    else:
        print(f"The console is at {url}")
        print("Whoever has this address on this machine can use it. Ctrl-C ends it.")
    sys.stdout.flush()


def _has_desktop() -> bool:
    """Without one, `webbrowser` would start a text browser in this terminal."""
    desktop = sys.platform == "darwin" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & {*os.environ})
    return desktop and sys.stdout.isatty()


def _browse(url: str, private_folder: Path) -> None:
    """By way of a file, since any user can read the arguments of a browser."""
    page = private_folder / "console.html"
    page.write_text(f'<meta http-equiv="refresh" content="0;url={url}">')
    Thread(target=webbrowser.open, args=[page.as_uri()], daemon=True).start()
