"""Lets commands share a group of flags: a dataclass parameter stands for its fields."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any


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
    flat = []
    for parameter in inspect.signature(target).parameters.values():
        if is_dataclass(parameter.annotation):
            flat += _flatten(parameter.annotation)
        else:
            flat.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    return flat


def _call(target: Any, flags: dict[str, Any]) -> Any:
    return target(
        **{
            name: _call(found.annotation, flags) if is_dataclass(found.annotation) else flags[name]
            for name, found in inspect.signature(target).parameters.items()
        }
    )
