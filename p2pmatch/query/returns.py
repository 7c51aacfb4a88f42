"""Reads the text of Cypher's `RETURN`, with its `ORDER BY` and `LIMIT`."""

from dataclasses import replace

from p2pmatch.query import limits
from p2pmatch.query.checks import show
from p2pmatch.query.expressions import COMPARISONS, Output, Returns
from p2pmatch.query.tokens import Tokens

_NO_EXPRESSIONS = "expressions in RETURN and ORDER BY are not supported; name a node or a property"


def parse_returns(tokens: Tokens) -> Returns:
    distinct = bool(tokens.accept("DISTINCT"))
    if tokens.next.key == "*":
        raise tokens.fail(tokens.next.start, "RETURN * is not supported; name what to return")
    columns: dict[str, Output] = {}
    while not columns or tokens.accept(","):
        start, output = tokens.next.start, _output(tokens)
        written = tokens.text[start : tokens.taken_to]
        if written[0] == "`" == written[-1] and "`" not in written[1:-1]:
            written = written[1:-1]
        name = tokens.name(limits.MAX_BYTES) if tokens.accept("AS") else written
        if name in columns:
            raise tokens.fail(start, f"two columns are called {show(name)}; rename one with AS")
        columns[name] = output
        _check_count(tokens, len(columns))
    returns = Returns(tuple(columns), tuple(columns.values()), distinct)
    order: list[tuple[Output, bool]] = []
    if tokens.accept("ORDER"):
        tokens.expect("BY")
        while not order or tokens.accept(","):
            key = _sort_key(tokens, returns)
            way = tokens.accept("ASC", "ASCENDING", "DESC", "DESCENDING")
            order.append((key, bool(way and way.key.startswith("DESC"))))
            _check_count(tokens, len(order))
    limit = None
    if tokens.accept("LIMIT"):
        if not (tokens.next.kind == "number" and tokens.next.text.isdecimal()):
            raise tokens.unexpected("a whole number")
        limit = int(tokens.content(tokens.take(), 18))
    tokens.accept(";")
    if tokens.next.kind != "end":
        raise tokens.unexpected("the end of the query")
    return replace(returns, order=tuple(order), limit=limit)


def _check_count(tokens: Tokens, count: int) -> None:
    if count > limits.MAX_COLUMNS:
        raise tokens.fail(tokens.taken_to, f"over the limit of {limits.MAX_COLUMNS} columns")


def _output(tokens: Tokens) -> Output:
    start = tokens.next.start
    if not tokens.at_call:
        output = _operand(tokens, None)
    elif function := tokens.accept("COUNT", "SUM", "MIN", "MAX"):
        tokens.expect("(")
        counts_all = function.key == "COUNT" and tokens.accept("*", "1")
        output = Output(None, "count") if counts_all else _operand(tokens, function.key.lower())
        tokens.expect(")")
    else:
        raise tokens.unknown_function()
    _refuse_operator(tokens)
    variable = output.variable
    if not variable or not (variable.attribute is None or variable.is_id):
        return output
    if output.aggregate == "count":
        # Every row has all its nodes and edges, so they need not be read to be counted.
        itself = replace(variable, attribute=None)
        return Output(itself, "count", True) if output.distinct else Output(None, "count")
    if variable.part == "link":
        reason = "returning a whole link is not supported; name a property, as in r.label"
        raise tokens.fail(start, reason)
    return replace(output, variable=replace(variable, attribute="id"))


def _operand(tokens: Tokens, aggregate: str | None) -> Output:
    distinct = bool(aggregate and tokens.accept("DISTINCT"))
    if tokens.at_call:
        raise tokens.unknown_function()
    if tokens.next.kind in ("number", "date", "duration") or tokens.next.key in ("(", "[", "{"):
        raise tokens.fail(tokens.next.start, _NO_EXPRESSIONS)
    if tokens.next.kind == "string" and tokens.second.key != ".":
        raise tokens.fail(tokens.next.start, _NO_EXPRESSIONS)
    output = Output(tokens.variable(), aggregate, distinct)
    _refuse_operator(tokens)
    return output


def _refuse_operator(tokens: Tokens) -> None:
    if tokens.next.key in (*COMPARISONS, *"+-*/[{:", "IS", "IN", "AND", "OR"):
        raise tokens.fail(tokens.next.start, _NO_EXPRESSIONS)


def _sort_key(tokens: Tokens, returns: Returns) -> Output:
    first = tokens.next
    if first.kind in ("word", "quoted") and tokens.second.key not in (".", "("):
        name = tokens.content(first, limits.MAX_NAME)
        if name in returns.names:
            tokens.take()
            _refuse_operator(tokens)
            return returns.outputs[returns.names.index(name)]
    key = _output(tokens)
    if key in returns.outputs:
        return key
    if key.aggregate or not key.variable:
        raise tokens.fail(first.start, "to sort by a count, sum, min or max, return it too")
    owner = Output(replace(key.variable, attribute="id"))
    if returns.is_grouped and (key.variable.part == "link" or owner not in returns.outputs):
        raise tokens.fail(first.start, "with DISTINCT or a count, ORDER BY takes what is returned")
    return key
