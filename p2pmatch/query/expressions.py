"""What `WHERE` and `RETURN` say, after validation. Instances are immutable."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")
TEXT_TESTS = ("STARTS WITH", "ENDS WITH", "CONTAINS")
ARITHMETIC = ("+", "-", "*", "/", "negate", "abs")


@dataclass(frozen=True)
class Variable:
    """What a match supplies: a cell of a node or edge, a node's id, or which one it is."""

    part: Literal["node", "link"]
    position: int
    """In `Query.nodes` or `Query.links`."""
    attribute: str | None = None
    """None stands for the node or edge itself, as in `a <> b`."""

    @property
    def is_id(self) -> bool:
        return self.part == "node" and self.attribute == "id"


@dataclass(frozen=True)
class Constant:
    kind: Literal["text", "number", "duration", "truth", "null"]
    text: str
    """As written, without quotes. A date is text that reads as a time."""


@dataclass(frozen=True)
class Operation:
    """The operator is one of `COMPARISONS`, `TEXT_TESTS` or `ARITHMETIC`, or one of these:

    AND, OR (two operands or more), NOT, IS NULL, IN (a value, then constants), subnet (a value and
    a network), ":" (a label cell and a kind) and "~" (two values and a scale).
    """

    operator: str
    operands: tuple["Expression", ...]

    @cached_property
    def depth(self) -> int:
        """AND is free, so that joining conditions never takes them past the limit."""
        below = (each.depth for each in self.operands if isinstance(each, Operation))
        return max(below, default=0) + (self.operator != "AND")


Expression: TypeAlias = Variable | Constant | Operation


def walk(expression: Expression) -> Iterator[Expression]:
    yield expression
    if isinstance(expression, Operation):
        for operand in expression.operands:
            yield from walk(operand)


@dataclass(frozen=True)
class Condition:
    """One operand of the outermost AND. It reads at least one variable."""

    test: Operation
    weight: float = 0.0
    """What a soft condition costs at most, and adds to η. A hard one has none."""
    required: bool = True
    """Whether any mismatch rules the choice out. Only a soft condition can be without it."""

    @property
    def is_soft(self) -> bool:
        return self.test.operator == "~"

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(x for x in walk(self.test) if isinstance(x, Variable)))

    @property
    def only_link(self) -> int | None:
        """The link, if nothing else is read: whoever holds an edge can then judge it alone."""
        parts = {(variable.part, variable.position) for variable in self.variables}
        part, position = parts.pop()
        return position if part == "link" and not parts else None

    @property
    def only_attribute(self) -> Variable | None:
        """The one attribute of one node, if nothing else is read: a holder can judge each value."""
        first, *others = self.variables
        return first if first.part == "node" and first.attribute and not others else None

    @property
    def equated(self) -> tuple[Variable, Variable] | None:
        """The two cells of a plain `x = y`, which can be joined on `Values.join_keys`."""
        match self.test:
            case Operation("=", (Variable() as x, Variable() as y)) if x.attribute and x != y:
                return x, y
        return None


@dataclass(frozen=True)
class Output:
    """One item of RETURN or ORDER BY. A node is given as its id."""

    variable: Variable | None
    """None in `count(*)`."""
    aggregate: str | None = None
    """count, sum, min or max."""
    distinct: bool = False


@dataclass(frozen=True)
class Returns:
    names: tuple[str, ...]
    outputs: tuple[Output, ...]
    distinct: bool = False
    order: tuple[tuple[Output, bool], ...] = ()
    """Each key, which need not be returned, and whether it descends."""
    limit: int | None = None

    @property
    def items(self) -> tuple[Output, ...]:
        """All that is returned or sorted by."""
        return tuple(dict.fromkeys([*self.outputs, *(key for key, _ in self.order)]))

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Matches that agree on these differ only in number. `count(*)` reads none."""
        return tuple(dict.fromkeys(item.variable for item in self.items if item.variable))

    @property
    def is_grouped(self) -> bool:
        return self.distinct or any(output.aggregate for output in self.outputs)
