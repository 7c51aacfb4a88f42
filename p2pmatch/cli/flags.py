"""How commands declare their flags, and the flags that several have in common.

An option or a switch stands where its default would, in a function or in a dataclass. A dataclass
parameter of a command stands for its fields, so commands can share a group of flags. Its
`help_panel`, if it has one, is their heading in the help.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import Field, field, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text)


def option(
    metavar: str | None, text: str, default: Any = None, names: Sequence[str] = (), **more: Any
) -> Any:
    """A flag with a value. Without `metavar`, the help shows its type or its choices."""
    keywords = {"metavar": metavar, "help": text, **more}
    return field(default=default, metadata={"names": names, "keywords": keywords})


def switch(text: str, **more: Any) -> Any:
    return option(None, text, False, **more)


QueryArgument = Annotated[
    str, argument("QUERY", "A pattern such as '(a:Person)-->(b)', or a file.")
]
JoinFlag = Annotated[list[str], typer.Option(metavar="HOST:PORT", help="Any peer of the network.")]
KeyFlag = Annotated[Path | None, typer.Option(metavar="FILE", help="The network's key.")]


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it, with one parameter for each flag."""

    @wraps(command)
    def expanded(**flags: Any) -> None:
        _call(command, flags)

    parameters = _flatten(command)
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _flatten(target: Any) -> list[inspect.Parameter]:
    declared = {each.name: each for each in fields(target)} if is_dataclass(target) else {}
    panel = getattr(target, "help_panel", None)
    flat = []
    for name, parameter in inspect.signature(target).parameters.items():
        if is_dataclass(parameter.annotation):
            flat += _flatten(parameter.annotation)
            continue
        flag = declared.get(name, parameter.default)
        if isinstance(flag, Field) and flag.metadata:
            # Left to itself, Typer would give each switch a --no- form.
            names = flag.metadata["names"] or [f"--{name.replace('_', '-')}"]
            info = typer.Option(*names, rich_help_panel=panel, **flag.metadata["keywords"])
            annotation = Annotated[parameter.annotation, info]  # type: ignore[name-defined]
            parameter = parameter.replace(annotation=annotation, default=flag.default)
        flat.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    return flat


def _call(target: Any, flags: dict[str, Any]) -> Any:
    return target(
        **{
            name: _call(found.annotation, flags) if is_dataclass(found.annotation) else flags[name]
            for name, found in inspect.signature(target).parameters.items()
        }
    )
