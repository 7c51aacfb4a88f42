"""Conditions for the reference matcher, one value at a time. It shares no code with the product.

A tree is a tuple that starts with its operator. Names must be plain words, and dates ISO.
"""

import math
import operator
import re
import unicodedata
from collections import namedtuple
from datetime import UTC, datetime
from ipaddress import ip_address, ip_network

Value = namedtuple("Value", "number time text")
SIGNS = {"=": "eq", "<>": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}
FINDS = {"STARTS": str.startswith, "ENDS": str.endswith, "CONTAINS": str.__contains__}
BINDING = {"OR": 1, "AND": 2, "+": 5, "-": 5, "*": 6, "/": 6}
BINDING |= dict.fromkeys([*SIGNS, *FINDS, "IN", "IS", "~"], 4)


def fold(text):
    return unicodedata.normalize("NFC", text).strip().casefold()


def read_number(cell):
    try:
        value = float(cell)
    except (TypeError, ValueError):
        return None
    return value if math.isfinite(value) else None


def read_time(cell):
    """An ISO date or Unix seconds."""
    number = read_number(cell)
    if number is not None and not re.fullmatch(r"\d{8}", cell):
        return number if 1e8 <= number < 1e10 else None
    try:
        moment = datetime.fromisoformat(cell.strip())
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def seconds(duration):
    if not isinstance(duration, str):
        return duration
    units = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800, "y": 31557600}
    return sum(float(n) * units[unit] for n, unit in re.findall(r"([\d.]+)(\w)", duration))


def kinds(label):
    return {fold(kind) for kind in [label, *re.split("[|;]", label)]}


def parse(text):
    """The operands of the outermost AND."""
    words = [*re.findall(r'"[^"]*"|<>|<=|>=|\+-|[\w.]+|\S', text), ""][::-1]

    def accept(word):
        return words[-1].upper() == word and words.pop()

    def atom():
        word = words.pop()
        if word.upper() == "NOT":
            return "NOT", expression(3)
        if word == "-":
            inner = atom()
            return ("number", f"-{inner[1]}") if inner[0] == "number" else ("negate", inner)
        if word == "abs":
            return "abs", atom()
        if word == "(":
            inner = expression(0)
            words.pop()
            return inner
        if word[0] == '"':
            return "text", word[1:-1]
        if word[0].isdigit():
            return "duration" if word[-1].isalpha() else "number", word
        if word.lower() in ("true", "false", "null"):
            return (word.lower(),)
        if accept(":"):
            return "kind", ("cell", word, "label"), words.pop()
        return ("cell", *word.split(".")) if "." in word else ("itself", word)

    def expression(least):
        left = atom()
        while BINDING.get(words[-1].upper(), 0) > least:
            sign = words.pop().upper()
            accept("WITH")
            if sign == "IS":
                left = ("NOT", ("IS", left)) if accept("NOT") else ("IS", left)
                accept("NULL")
            elif sign == "IN" and accept("SUBNET"):
                left = "subnet", left, atom()[1]
            elif sign == "IN":
                left = "IN", left
                while (accept("[") or accept(",")) and words[-1] != "]":
                    left += (atom(),)
                accept("]")
            else:
                left = sign, left, expression(BINDING[sign])
            if sign == "~" and accept("+-"):
                left += atom(), float(words.pop()) if accept("*") else 1.0, bool(accept("!"))
        return left

    def conjuncts(tree):
        return [*conjuncts(tree[1]), *conjuncts(tree[2])] if tree[0] == "AND" else [tree]

    trees = conjuncts(expression(0)) if text else []
    if words != [""]:
        raise ValueError(f"the reference cannot read {words[-1]} in {text}")
    return trees


def reads(tree):
    """Each (name, attribute) in a tree. A node or edge itself has the attribute None."""
    if tree[0] in ("cell", "itself"):
        return {(*tree[1:], None)[:2]}
    return {each for branch in tree if isinstance(branch, tuple) for each in reads(branch)}


def _both(function, a, b):
    try:
        return None if None in (a, b) else read_number(function(a, b))
    except ZeroDivisionError:
        return None


def _first(*values):
    return next((value for value in values if value is not None), None)


def _gap(x, y):
    return _first(_both(operator.sub, x.number, y.number), _both(operator.sub, x.time, y.time))


def _value(tree, chosen):
    kind = tree[0]
    if kind in ("cell", "text", "number"):
        cell = chosen[tree[1:]] if kind == "cell" else tree[1]
        if cell is not None:
            return Value(read_number(cell), read_time(cell), fold(cell))
    if kind in ("cell", "null"):
        return Value(None, None, None)
    if kind in ("true", "false"):
        return Value(float(kind == "true"), None, kind)
    if kind == "duration":
        return Value(seconds(tree[1]), None, None)
    x, y = _value(tree[1], chosen), _value(tree[-1], chosen)
    if kind in ("negate", "abs"):
        change = abs if kind == "abs" else operator.neg
        return Value(None if x.number is None else change(x.number), None, None)
    if kind == "+":
        later = _first(_both(operator.add, x.time, y.number), _both(operator.add, x.number, y.time))
        return Value(_both(operator.add, x.number, y.number), later, None)
    if kind == "-":
        earlier = _both(operator.sub, x.time, y.number) if y.time is None else None
        return Value(_gap(x, y), earlier, None)
    function = operator.mul if kind == "*" else operator.truediv
    return Value(_both(function, x.number, y.number), None, None)


def _compare(sign, left, right, chosen):
    test = getattr(operator, SIGNS[sign])
    if left[0] == "itself" or (sign in ("=", "<>") and left[2:] == right[2:] == ("id",)):
        return test(*(chosen[reads(side).pop()] for side in (left, right)))
    x, y = _value(left, chosen), _value(right, chosen)
    if (None, None, None) in (x, y):
        return None
    if sign in ("=", "<>"):
        for cell, text in ((left, right), (right, left)):
            if cell[0] == "cell" and text[0] == "text" and cell[2] == "id":
                return test(chosen[cell[1:]], text[1])
            if cell[0] == "cell" and text[0] == "text" and cell[2] == "label":
                return test(fold(text[1]) in kinds(chosen[cell[1:]]), True)
    if x.text and y.text and x.text.isdigit() and y.text.isdigit():
        return test(int(x.text), int(y.text))
    for a, b in zip(x, y, strict=True):
        if None not in (a, b):
            return test(a, b)
    return {"=": False, "<>": True}.get(sign)


def _any(truths):
    return True if True in truths else None if None in truths else False


def _not(known):
    return None if known is None else not known


def truth(tree, chosen):
    """True, False or None. `chosen` gives a cell, or None, for all that the tree `reads`."""
    kind, first, *others = tree
    if kind == "NOT":
        return _not(truth(first, chosen))
    if kind == "OR":
        return _any([truth(branch, chosen) for branch in tree[1:]])
    if kind == "AND":
        return _not(_any([_not(truth(branch, chosen)) for branch in tree[1:]]))
    if kind in SIGNS:
        return _compare(kind, first, others[0], chosen)
    if kind == "IN":
        return _any([_compare("=", first, option, chosen) for option in others])
    if kind == "IS":
        return _value(first, chosen) == (None, None, None)
    text = _value(first, chosen).text
    if kind == "kind":
        return text is not None and fold(others[0]) in kinds(text)
    if text is None:
        return None
    if kind == "subnet":
        try:
            return ip_address(text) in ip_network(others[0], strict=False)
        except ValueError:
            return False
    part = others[0][1].casefold() if others[0][0] == "text" else _value(others[0], chosen).text
    return None if part is None else FINDS[kind](text, part)


def price(tree, chosen):
    if tree[0] != "~":
        return 0.0 if truth(tree, chosen) else math.inf
    _, left, right, scale, weight, required = tree
    gap = _gap(_value(left, chosen), _value(right, chosen))
    miss = 1.0 if gap is None else min(1.0, abs(gap) / _value(scale, chosen).number)
    return math.inf if required and miss else miss * weight
