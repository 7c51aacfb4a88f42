"""Writes conditions and `RETURN` as text that parses back to the same."""

from collections.abc import Sequence
from dataclasses import replace

from p2pmatch.query.checks import plain_number
from p2pmatch.query.expressions import Condition, Constant, Expression, Output, Returns, Variable
from p2pmatch.query.model import Query
from p2pmatch.query.quoting import quote, write_name

_KEYWORDS = {"not", "true", "false", "null", "match", "return", "missing", "distinct"}
_LEVELS = {"OR": 0, "AND": 1, "NOT": 2, "+": 4, "-": 4, "*": 5, "/": 5, "negate": 6, "abs": 6}
_COMPARISON = 3


def conditions_to_text(conditions: Sequence[Condition], query: Query) -> str:
    level = _LEVELS["AND"] if len(conditions) > 1 else 0
    return " AND ".join(_write(each.test, query, level) + _marks(each) for each in conditions)


def _marks(condition: Condition) -> str:
    if not condition.is_soft:
        return ""
    weight = f" * {plain_number(condition.weight)}" if condition.weight != 1 else ""
    return weight + "!" * condition.required


def _name(name: str) -> str:
    return f"`{name}`" if name.lower() in _KEYWORDS else write_name(name)


def variable_to_text(variable: Variable, query: Query) -> str:
    """Such as `t1.amount`."""
    name = (query.nodes if variable.part == "node" else query.links)[variable.position].name or ""
    if variable.attribute:
        return f"{_name(name)}.{write_name(variable.attribute)}"
    # Alone, a name in quotes would be taken for text.
    return _name(name) if _name(name)[0] != '"' else f"{_name(name)}.id"


def _write(expression: Expression, query: Query, least: int) -> str:
    """In brackets if it binds less tightly than the level `least`."""
    if isinstance(expression, Variable):
        return variable_to_text(expression, query)
    if isinstance(expression, Constant):
        return quote(expression.text) if expression.kind == "text" else expression.text
    operator, operands = expression.operator, expression.operands
    level = _LEVELS.get(operator, _COMPARISON)
    inner = 0 if operator in ("abs", "negate") else level
    first, *others = (_write(x, query, inner + (i > 0)) for i, x in enumerate(operands))
    match operator, operands:
        case "NOT", _:
            text = f"NOT {first}"
        case "abs" | "negate", _:
            text = f"{'abs' if operator == 'abs' else '-'}({first})"
        case "IS NULL", _:
            text = f"{first} IS NULL"
        case "IN", _:
            text = f"{first} IN [{', '.join(others)}]"
        case "subnet", _:
            text = f"{first} IN subnet({others[0]})"
        case "~", _:
            text = f"{first} ~ {others[0]} +- {others[1]}"
        case ":", (_, Constant(_, kind)):
            text = f"{first.removesuffix('.label')}:{_name(kind)}"
        case "=" | "<>", (Variable("node", _, None) as a, Variable() as b) if (
            "." in first + others[0]
        ):
            ids = (variable_to_text(replace(x, attribute="id"), query) for x in (a, b))
            text = f" {operator} ".join(ids)
        case _:
            text = f" {operator} ".join([first, *others])
    return f"({text})" if level < least else text


def returns_to_text(returns: Returns, query: Query) -> str:
    """What follows the word RETURN."""
    columns = []
    for name, output in zip(returns.names, returns.outputs, strict=True):
        written = _output(output, query)
        if output.variable and output.variable.is_id and name == written.replace(".id", ""):
            written = name if _name(name) == name else written
        columns.append(written if written == name else f"{written} AS {write_name(name)}")
    text = "DISTINCT " * returns.distinct + ", ".join(columns)
    if returns.order:
        keys = (_output(key, query) + " DESC" * descends for key, descends in returns.order)
        text += f" ORDER BY {', '.join(keys)}"
    return text if returns.limit is None else f"{text} LIMIT {returns.limit}"


def _output(output: Output, query: Query) -> str:
    operand = variable_to_text(output.variable, query) if output.variable else "*"
    if not output.aggregate:
        return operand
    return f"{output.aggregate}({'DISTINCT ' * output.distinct}{operand})"
