"""The terms of one node or link, from and to their JSON form."""

import math
from collections.abc import Callable, Iterator, Mapping
from datetime import date
from numbers import Integral
from typing import Any

from p2pmatch.graph.cells import attribute_name, read_number, read_time
from p2pmatch.query import checks, limits
from p2pmatch.query.checks import OnIdle, Place, QueryError, show
from p2pmatch.query.model import AllOf, Around, Between, Equals, Like, Mix, Near, Term, Test
from p2pmatch.query.times import DAY, read_duration, write_duration, write_time

_Fields = Mapping[str, Any]


def parse_terms(document: Any, place: Place, idle: OnIdle) -> tuple[Term, ...]:
    entries = _by_attribute(document, place, limits.MAX_TERMS, "terms")
    return tuple(_term(name, value, at, idle) for name, value, at in entries)


def _by_attribute(
    document: Any, place: Place, most: int, what: str
) -> Iterator[tuple[str, Any, Place]]:
    spellings: dict[str, str] = {}
    for key, value in checks.as_object(document, place, most, what).items():
        at = (*place, key)
        name = attribute_name(checks.as_text(key, at, limits.MAX_NAME))
        if not name:
            raise QueryError(at, "an attribute needs a name")
        if spellings.setdefault(name, key) != key:
            raise QueryError(at, f"repeats {show(spellings[name])}; attribute names ignore case")
        yield checks.as_text(name, at, limits.MAX_NAME), value, at


def _term(name: str, document: Any, place: Place, idle: OnIdle) -> Term:
    if not isinstance(document, Mapping):
        return Term(name, _any_of(document, place))
    fields = checks.as_record(document, place, (*_TESTS, "scale", "weight", "required"))
    kinds = [kind for kind in _TESTS if kind in fields]
    if len(kinds) != 1:
        found = f"; it has {' and '.join(kinds)}" if kinds else ""
        raise QueryError(place, f"a term needs exactly one of {', '.join(_TESTS)}{found}")
    if kinds == ["all"] and name != "label":
        raise QueryError(place, "all is only for label, whose cell may hold several kinds")
    if "scale" in fields and kinds[0] not in ("near", "between", "around"):
        idle((*place, "scale"), f"{kinds[0]} has no scale; near, between and around do")
    return Term(
        name,
        _TESTS[kinds[0]](fields, place),
        checks.as_number(fields.get("weight", 1), (*place, "weight"), 0, limits.MAX_WEIGHT),
        checks.as_flag(fields.get("required", False), (*place, "required")),
    )


def _equals(fields: _Fields, place: Place) -> Equals:
    return _any_of(fields["equals"], (*place, "equals"))


def _all(fields: _Fields, place: Place) -> AllOf | Equals:
    place = (*place, "all")
    listed = checks.as_list(fields["all"], place, limits.MAX_TERMS, "kinds")
    kinds = tuple(dict.fromkeys(checks.as_text(kind, place, limits.MAX_TEXT) for kind in listed))
    if not kinds:
        raise QueryError(place, "expected at least one kind")
    return AllOf(kinds) if len(kinds) > 1 else Equals(kinds)


def _any_of(wanted: Any, place: Place) -> Equals:
    if not isinstance(wanted, list | tuple):
        return Equals(_options(wanted, place))
    values = enumerate(checks.as_list(wanted, place, limits.MAX_OPTIONS, "values"))
    options = (option for i, value in values for option in _options(value, (*place, i)))
    return Equals(
        tuple(checks.as_list([*dict.fromkeys(options)], place, limits.MAX_OPTIONS, "values"))
    )


def _options(value: Any, place: Place) -> tuple[str | float, ...]:
    if isinstance(value, bool):
        # Tables spell a truth value either way.
        return str(value).lower(), float(value)
    if isinstance(value, str):
        return (checks.as_text(value, place, limits.MAX_TEXT),)
    if value is None or isinstance(value, list | tuple | Mapping):
        raise QueryError(place, f"expected text, a number, true or false, not {show(value)}")
    number = checks.as_number(value, place)
    if isinstance(value, Integral) and abs(number) >= 2**53 and int(number) != int(value):
        # Rounding a long serial number would make it equal to its neighbours.
        return (str(value),)
    return (number,)


def _point(value: Any, place: Place) -> tuple[float, bool]:
    """A number or a moment, and whether it is a moment."""
    if isinstance(value, date):
        value = value.isoformat()
    if not isinstance(value, str):
        return checks.as_number(value, place), False
    seconds = read_time(checks.as_text(value, place, limits.MAX_TEXT))
    if math.isnan(seconds):
        numeric = not math.isnan(read_number(value))
        advice = "write a number without quotes" if numeric else "for similar text use like"
        wanted = 'a number or an ISO date such as "2024-03-01T12:00"'
        raise QueryError(place, f"expected {wanted}, not {show(value)}; {advice}")
    try:
        write_time(seconds)
    except OverflowError:
        raise QueryError(place, "the time must lie within the years 1 to 9999 in UTC") from None
    return seconds, True


def _scale(fields: _Fields, place: Place, *, is_time: bool = False) -> float | None:
    if "scale" not in fields:
        return None
    value, place = fields["scale"], (*place, "scale")
    if is_time and isinstance(value, str):
        value = read_duration(checks.as_text(value, place, limits.MAX_NAME))
        if math.isnan(value):
            wanted = 'a duration such as "90s", "15m", "2h", "3d" or "1w"'
            raise QueryError(place, f"expected {wanted}, not {show(fields['scale'])}")
    scale = checks.as_number(value, place)
    if scale <= 0:
        raise QueryError(place, f"must be above 0, not {show(fields['scale'])}")
    return scale


def _default_scale(value: float, is_time: bool) -> float:
    return DAY if is_time else abs(value) or 1.0


def _near(fields: _Fields, place: Place) -> Near:
    value, is_time = _point(fields["near"], (*place, "near"))
    scale = _scale(fields, place, is_time=is_time)
    return Near(value, scale or _default_scale(value, is_time), is_time)


def _between(fields: _Fields, place: Place) -> Between:
    pair, at = fields["between"], (*place, "between")
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise QueryError(at, "expected [low, high], with null for an open end")
    ends = [None if end is None else _point(end, (*at, i)) for i, end in enumerate(pair)]
    kinds = {end[1] for end in ends if end}
    if len(kinds) > 1:
        raise QueryError(at, "one end is a date and the other a number")
    low, high = (end[0] if end else None for end in ends)
    if low is not None and high is not None and low > high:
        raise QueryError(at, "the low end is above the high end; swap them")
    is_time = any(kinds)
    return Between(low, high, _scale(fields, place, is_time=is_time), is_time)


def _like(fields: _Fields, place: Place) -> Like:
    return Like(checks.as_text(fields["like"], (*place, "like"), limits.MAX_TEXT))


def _mix(fields: _Fields, place: Place) -> Mix:
    place = (*place, "mix")
    entries = _by_attribute(fields["mix"], place, limits.MAX_MIX, "attributes")
    weights = tuple((name, checks.as_number(value, at, 0)) for name, value, at in entries)
    if not 0 < sum(weight for _, weight in weights) < math.inf:
        raise QueryError(place, "the shares must add up to a finite number above 0")
    return Mix(weights)


def _around(fields: _Fields, place: Place) -> Around:
    at = (*place, "around")
    entries = list(_by_attribute(fields["around"], at, limits.MAX_TERMS, "coordinates"))
    if len(entries) != 2:
        raise QueryError(at, "expected two attributes: the latitude, then the longitude")
    latitude, longitude = (
        (name, checks.as_number(value, where, -widest, widest))
        for (name, value, where), widest in zip(entries, (90, 360), strict=True)
    )
    kilometres = _scale(fields, place)
    if kilometres is None:
        raise QueryError(place, "around needs a scale: the kilometres at which the mismatch is 1")
    return Around(latitude, longitude, kilometres)


_TESTS: dict[str, Callable[[_Fields, Place], Test]] = {
    "equals": _equals,
    "near": _near,
    "between": _between,
    "like": _like,
    "mix": _mix,
    "around": _around,
    "all": _all,
}


def terms_to_json(terms: tuple[Term, ...]) -> dict[str, Any]:
    written = {term.name: term_fields(term) for term in terms}
    return {name: f["equals"] if [*f] == ["equals"] else f for name, f in written.items()}


def term_fields(term: Term) -> dict[str, Any]:
    """A term as a JSON object, its test first, without what goes by default."""
    fields = _test_fields(term.test)
    if term.weight != 1:
        fields["weight"] = checks.plain_number(term.weight)
    if term.required:
        fields["required"] = True
    return fields


def _test_fields(test: Test) -> dict[str, Any]:
    match test:
        case Equals(options):
            values = [o if isinstance(o, str) else checks.plain_number(o) for o in options]
            return {"equals": values[0] if len(values) == 1 else values}
        case AllOf(kinds):
            return {"all": list(kinds)}
        case Near(value, scale, is_time):
            stated = None if scale == _default_scale(value, is_time) else scale
            return {"near": _write_point(value, is_time), **_write_scale(stated, is_time)}
        case Between(low, high, reach, is_time):
            ends = [None if end is None else _write_point(end, is_time) for end in (low, high)]
            return {"between": ends, **_write_scale(reach, is_time)}
        case Like(text):
            return {"like": text}
        case Mix(weights):
            return {"mix": {name: checks.plain_number(weight) for name, weight in weights}}
        case Around(latitude, longitude, kilometres):
            centre = {name: checks.plain_number(degrees) for name, degrees in (latitude, longitude)}
            return {"around": centre, "scale": checks.plain_number(kilometres)}
    raise TypeError("a query holds its conditions as such, never as terms")


def _write_point(value: float, is_time: bool) -> str | float:
    return write_time(value) if is_time else checks.plain_number(value)


def _write_scale(scale: float | None, is_time: bool) -> dict[str, Any]:
    if scale is None:
        return {}
    return {"scale": write_duration(scale) if is_time else checks.plain_number(scale)}
