"""The facts that can be read off the code: commands, routes and the Python interface."""

import inspect
import re
from collections.abc import Iterator
from typing import Any, get_args, get_origin, get_type_hints, is_typeddict

import typer

import p2pmatch
from p2pmatch.cli.program import COMMANDS, build_app
from p2pmatch.console.routes import Routes

COMMAND_NAMES = [name for names in COMMANDS.values() for name in names]


def commands() -> Iterator[str]:
    for name in COMMAND_NAMES:
        parameters = typer.main.get_command(build_app(name)).commands[name].params
        arguments = [each for each in parameters if each.param_type_name == "argument"]
        required = []
        for each in parameters:
            words = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
            required += words[:1] * each.required
            values = "many values" if each.multiple or each.nargs != 1 else "a value"
            takes = "no value" if getattr(each, "is_flag", False) else values
            for word in words:
                yield f"{name} {word} takes {takes}, by default {_value(each.default)}"
        yield f"{name} requires {sorted(required)}"


def routes() -> Iterator[str]:
    return (f"{route.method} {route.path}" for route in Routes(None).under("api"))


def python() -> Iterator[str]:
    """What is not in `__all__` is named by the way to it, since its class may be renamed."""
    for name in p2pmatch.__all__:
        found = getattr(p2pmatch, name)
        if not inspect.isclass(found):
            yield from _function(name, found, ())
            continue
        bases = (base.__name__ for base in found.__mro__[1:] if _is_public(base))
        yield from (f"{name} is a {base}" for base in bases)
        if inspect.isfunction(found.__init__):
            yield from _function(name, found.__init__, ())
        yield from _members(name, found, (found,))


def _function(path: str, function: Any, above: tuple[type, ...]) -> Iterator[str]:
    kinds = {"async": inspect.iscoroutinefunction, "an async generator": inspect.isasyncgenfunction}
    yield f"{path}() is {next((kind for kind, test in kinds.items() if test(function)), 'plain')}"
    hints = get_type_hints(function)
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    required = []
    for position, each in enumerate(parameters):
        if each.kind is each.VAR_KEYWORD:
            tables = filter(is_typeddict, get_args(hints[each.name]))
            yield from (f"{path}() takes {key}=" for t in tables for key in t.__annotations__)
        elif each.kind is each.VAR_POSITIONAL:
            yield f"{path}() takes any number of arguments from position {position}"
        else:
            if each.kind is not each.KEYWORD_ONLY:
                yield f"{path}() takes {each.name} at position {position}"
            if each.kind is not each.POSITIONAL_ONLY:
                yield f"{path}() takes {each.name}="
            if each.default is each.empty:
                required.append(each.name)
            else:
                yield f"{path}() has the default {each.name}={_value(each.default)}"
    yield f"{path}() requires {required}"
    yield from _reached(f"{path}()", hints.get("return"), above)


def _members(path: str, kind: type, above: tuple[type, ...]) -> Iterator[str]:
    hints = get_type_hints(kind)
    ours = [base for base in kind.__mro__ if _is_ours(base)]
    names = {*hints, *(name for base in ours for name in vars(base))}
    for base in ours:
        names.update(re.findall(r"\bself\.(\w+)(?:: [^=\n]+)? = ", inspect.getsource(base)))
    for name in sorted(names):
        if name.startswith("_") and name not in ("__aenter__", "__aexit__"):
            continue
        member, place = getattr(kind, name, None), f"{path}.{name}"
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield from _function(place, member, above)
            continue
        yield place
        getter = getattr(member, "fget", None) or getattr(member, "func", None)
        hint = get_type_hints(getter).get("return") if getter else hints.get(name)
        yield from _reached(place, hint, above)


def _reached(path: str, hint: Any, above: tuple[type, ...]) -> Iterator[str]:
    if get_origin(hint):
        for inner in get_args(hint):
            yield from _reached(path, inner, above)
    elif inspect.isclass(hint) and _is_ours(hint) and hint not in above:
        if _is_public(hint):
            yield f"{path} gives {hint.__name__}"
        else:
            yield from _members(path, hint, (*above, hint))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("p2pmatch.")


def _is_public(kind: type) -> bool:
    return not _is_ours(kind) or kind.__name__ in p2pmatch.__all__


def _value(value: Any) -> str:
    """An object is given by its class alone, so that it may gain fields."""
    if isinstance(value, str):
        return repr(str(value))
    return f"a {type(value).__name__}" if _is_ours(type(value)) else repr(value)
