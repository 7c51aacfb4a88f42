"""Reads the text of `WHERE` into conditions, by descent through the levels of precedence."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from ipaddress import ip_network

from p2pmatch.graph.cells import read_number, read_time
from p2pmatch.query import limits
from p2pmatch.query.checks import show
from p2pmatch.query.evaluation import constant_number, price_of
from p2pmatch.query.expressions import (
    ARITHMETIC,
    COMPARISONS,
    Condition,
    Constant,
    Expression,
    Operation,
    Variable,
)
from p2pmatch.query.times import write_time
from p2pmatch.query.tokens import BACKTICKED, STRING, WORD, Tokens

# Only finds where a pattern ends; Lark reads it.
_INSIDE = rf"""(?:{STRING}|{BACKTICKED}|\([^()]*+\)|\[[^\[\]]*+\]|[^()\[\]"'`“\u2018])*+"""
_NODE = rf"\(\s*+(?:{WORD}|{STRING}|{BACKTICKED})?\s*+(?:[:{{]{_INSIDE})?\)"
_PATH = re.compile(rf"{_NODE}(?:\s*+<?-\s*+(?:\[{_INSIDE}\]\s*+)?->?\s*+{_NODE})++")
_TRUE = Constant("truth", "true")


class WhereParser:
    """`on_absent` is given the span of each path after NOT. Without it, they are refused."""

    def __init__(self, tokens: Tokens, on_absent: Callable[[int, int], None] | None = None) -> None:
        self._tokens, self._on_absent = tokens, on_absent
        self._nesting = self._operations = self._listed = 0
        self._outermost: list[tuple[int, Condition]] = []
        """What only the outermost AND may join, and where it stood."""

    def parse(self) -> tuple[Condition, ...]:
        start = self._tokens.next.start
        whole = self._truth(self._any(), start)
        if self._tokens.next.kind != "end":
            raise self._tokens.unexpected("AND, OR or the end of the conditions")
        tests = {id(test): test for test in _joined("AND", whole)}
        conditions = {key: Condition(test) for key, test in tests.items()}
        for offset, condition in self._outermost:
            if id(condition.test) not in tests:
                what = "a soft condition (~)" if condition.is_soft else "a pattern in WHERE"
                raise self._tokens.fail(offset, f"{what} may be joined only by the outermost AND")
            conditions[id(condition.test)] = condition
        stated = [each for each in conditions.values() if each.test.operator != "absent"]
        if any(not each.variables and price_of(each, {}, 1)[0] for each in stated):
            raise self._tokens.fail(start, "a condition reads nothing of the match, and is not met")
        return tuple(each for each in stated if each.variables)

    def _make(self, offset: int, operator: str, *operands: Expression) -> Operation:
        operation = Operation(operator, operands)
        self._operations += 1
        if self._operations > limits.MAX_OPERATIONS:
            most = f"{limits.MAX_OPERATIONS:,} operations"
            raise self._tokens.fail(offset, f"the conditions are over the limit of {most}")
        if operation.depth > limits.MAX_DEPTH:
            raise self._too_deep(offset)
        return operation

    def _too_deep(self, offset: int) -> Exception:
        return self._tokens.fail(
            offset, f"the condition nests past the limit of {limits.MAX_DEPTH}"
        )

    def _inside(self, level: Callable[[], Expression]) -> Expression:
        # One operation can take two steps down, as in NOT (...).
        self._nesting += 1
        if self._nesting > 2 * limits.MAX_DEPTH + 2:
            raise self._too_deep(self._tokens.next.start)
        expression = level()
        self._nesting -= 1
        return expression

    def _truth(self, expression: Expression, offset: int) -> Operation:
        if isinstance(expression, Operation) and expression.operator not in ARITHMETIC:
            return expression
        if _is_cell(expression) or (
            isinstance(expression, Constant) and expression.kind == "truth"
        ):
            return self._make(offset, "=", expression, _TRUE)
        raise self._tokens.unexpected("a comparison, such as = or <")

    def _value(self, expression: Expression, offset: int) -> Expression:
        if isinstance(expression, Operation) and expression.operator not in ARITHMETIC:
            raise self._tokens.fail(offset, "a condition cannot be used as a value")
        if _is_part(expression):
            reason = "a node or link can only be compared with another, by = or <>"
            raise self._tokens.fail(offset, f"{reason}; name an attribute, as in a.id")
        return expression

    def _quantity(self, expression: Expression, offset: int) -> Expression:
        match expression:
            case Constant("text", text) if math.isnan(read_number(text)) and math.isnan(
                read_time(text)
            ):
                reason = f"{show(text)} is neither a number nor a time"
                raise self._tokens.fail(offset, f"{reason}; joining text is not supported")
        return self._value(expression, offset)

    def _calculate(self, offset: int, operator: str, *operands: Expression) -> Operation:
        return self._make(offset, operator, *(self._quantity(x, offset) for x in operands))

    def _series(self, operator: str, level: Callable[[], Expression]) -> Expression:
        start, first = self._tokens.next.start, level()
        if self._tokens.next.key != operator:
            return first
        operands = _joined(operator, self._truth(first, start))
        while self._tokens.accept(operator):
            operands += _joined(operator, self._truth(level(), start))
        return self._make(start, operator, *operands)

    def _any(self) -> Expression:
        return self._series("OR", lambda: self._series("AND", self._negation))

    def _negation(self) -> Expression:
        tokens = self._tokens
        if not (word := tokens.accept("NOT")):
            return self._comparison()
        path = _PATH.match(tokens.text, tokens.next.start, tokens.stop)
        if bracketed := not path and tokens.next.key == "(":
            path = _PATH.match(tokens.text, tokens.second.start, tokens.stop)
        if not path:
            operand = self._truth(self._inside(self._negation), word.start)
            return self._make(word.start, "NOT", operand)
        if not self._on_absent:
            raise tokens.fail(word.start, 'in JSON, write this as a link with "absent": true')
        self._on_absent(*path.span())
        tokens.jump(path.end())
        if bracketed:
            tokens.expect(")")
        mark = self._make(word.start, "absent")
        self._outermost.append((word.start, Condition(mark)))
        return mark

    def _comparison(self) -> Expression:
        tokens = self._tokens
        start, left = tokens.next.start, self._sum()
        if tokens.accept("~"):
            return self._soft(left, start)
        if tokens.accept("IS"):
            negated = tokens.accept("NOT")
            tokens.expect("NULL")
            test = self._make(start, "IS NULL", self._value(left, start))
            return self._make(start, "NOT", test) if negated else test
        if word := tokens.accept("NOT", "IN"):
            if word.key == "IN":
                return self._membership(self._value(left, start), start)
            tokens.expect("IN")
            return self._make(start, "NOT", self._membership(self._value(left, start), start))
        if word := tokens.accept("STARTS", "ENDS", "CONTAINS"):
            if word.key != "CONTAINS":
                tokens.expect("WITH")
            operator = word.key if word.key == "CONTAINS" else f"{word.key} WITH"
            return self._make(start, operator, *(self._text(x, start) for x in (left, self._sum())))
        chain: list[Operation] = []
        while sign := tokens.accept(*COMPARISONS):
            right = self._sum()
            chain.append(self._compare(sign.start, sign.key, left, right))
            left = right
        return self._make(start, "AND", *chain) if len(chain) > 1 else chain[0] if chain else left

    def _text(self, expression: Expression, offset: int) -> Expression:
        if isinstance(self._value(expression, offset), Operation):
            raise self._tokens.fail(offset, "the result of arithmetic is not text")
        return expression

    def _compare(self, offset: int, sign: str, left: Expression, right: Expression) -> Operation:
        if sign in ("=", "<>") and isinstance(left, Variable) and isinstance(right, Variable):
            if left.is_id and right.is_id:
                left, right = replace(left, attribute=None), replace(right, attribute=None)
            if _is_part(left) and _is_part(right) and left.part == right.part:
                return self._make(offset, sign, left, right)
        return self._make(offset, sign, self._value(left, offset), self._value(right, offset))

    def _soft(self, left: Expression, start: int) -> Operation:
        tokens = self._tokens
        right = self._sum()
        if any(isinstance(x, Constant) and x.kind == "text" for x in (left, right)) and (
            tokens.next.key != "+-"
        ):
            raise tokens.fail(start, 'here ~ needs +- and a scale; similar text is {name: ~"Acme"}')
        if not tokens.accept("+-"):
            raise tokens.unexpected("+- and a scale, as in x ~ y +- 50")
        at, scale = tokens.next.start, self._constant()
        if not scale or scale.kind == "truth" or not constant_number(scale) > 0:
            raise tokens.fail(at, "the scale must be a number or a duration above 0")
        weight = 1.0
        if tokens.accept("*"):
            token = tokens.take()
            weight = read_number(token.text)
            if not 0 <= weight <= limits.MAX_WEIGHT:
                raise tokens.fail(token.start, f"a weight is from 0 to {limits.MAX_WEIGHT:,.0f}")
        test = self._calculate(start, "~", left, right, scale)
        self._outermost.append((start, Condition(test, weight, bool(tokens.accept("!")))))
        return test

    def _membership(self, left: Expression, start: int) -> Operation:
        tokens = self._tokens
        if tokens.accept("SUBNET"):
            tokens.expect("(")
            at = tokens.next.start
            try:
                network = ip_network(tokens.name(), strict=False)
            except ValueError:
                raise tokens.fail(at, 'expected a network, such as "10.0.0.0/8"') from None
            tokens.expect(")")
            named = Constant("text", str(network))
            return self._make(start, "subnet", self._text(left, start), named)
        tokens.expect("[")
        options: list[Constant] = []
        while not tokens.accept("]"):
            if not (option := self._constant()):
                raise tokens.unexpected("a number, a date or text in quotes")
            options.append(option)
            self._listed += 1
            if self._listed > limits.MAX_OPTIONS:
                most = f"{limits.MAX_OPTIONS:,} values"
                raise tokens.fail(start, f"the lists are over the limit of {most}")
            if tokens.next.key != "]":
                tokens.expect(",")
        return self._make(start, "IN", left, *options)

    def _sum(self) -> Expression:
        left = self._product()
        while sign := self._tokens.accept("+", "-"):
            left = self._calculate(sign.start, sign.key, left, self._product())
        return left

    def _product(self) -> Expression:
        left = self._atom()
        while sign := self._tokens.accept("*", "/"):
            left = self._calculate(sign.start, sign.key, left, self._atom())
        return left

    def _atom(self) -> Expression:
        tokens = self._tokens
        start = tokens.next.start
        if constant := self._constant():
            return constant
        if tokens.accept("-"):
            return self._calculate(start, "negate", self._inside(self._atom))
        if _PATH.match(tokens.text, start, tokens.stop):
            raise tokens.fail(start, "a pattern in WHERE is supported only straight after NOT")
        if tokens.at_call and tokens.next.key != "ABS":
            raise tokens.unknown_function()
        if tokens.at_call or tokens.next.key == "(":
            absolute = tokens.accept("ABS")
            tokens.expect("(")
            inner = self._inside(self._any)
            tokens.expect(")")
            return self._calculate(start, "abs", inner) if absolute else inner
        if tokens.next.kind not in ("word", "quoted", "string"):
            raise tokens.unexpected("a value, such as a.age, 40 or text in quotes")
        if tokens.second.key == "{":
            raise tokens.fail(start, f"subqueries ({tokens.next.key[:60]} {{…}}) are not supported")
        variable = tokens.variable()
        if not variable.attribute and tokens.accept(":"):
            return self._labels(replace(variable, attribute="label"), start)
        return variable

    def _labels(self, label: Variable, start: int) -> Operation:
        tokens = self._tokens
        signs = ("|",) if tokens.second.key == "|" else (":", "&")
        tests: list[Operation] = []
        while not tests or tokens.accept(*signs):
            tests.append(self._make(start, ":", label, Constant("text", tokens.name())))
        return self._make(start, "OR" if "|" in signs else "AND", *tests) if tests[1:] else tests[0]

    def _constant(self) -> Constant | None:
        tokens = self._tokens
        first = tokens.next
        if first.key in ("TRUE", "FALSE", "NULL"):
            return Constant("null" if first.key == "NULL" else "truth", tokens.take().text.lower())
        if first.kind == "string" and tokens.second.key not in (".", ":"):
            return Constant("text", tokens.content(tokens.take(), limits.MAX_TEXT))
        if first.kind == "date":
            return self._date(tokens.take().text, first.start)
        if first.key in ("DATE", "DATETIME", "LOCALDATETIME") and tokens.at_call:
            tokens.jump(tokens.second.stop)
            if tokens.next.kind != "string":
                raise tokens.fail(first.start, f"{first.text}() takes only a date in quotes")
            constant = self._date(tokens.name(), first.start)
            tokens.expect(")")
            return constant
        token = tokens.second if first.key == "-" else first
        if token.kind not in ("number", "duration"):
            return None
        tokens.jump(token.stop)
        text = "-" * (first.key == "-") + tokens.content(token, limits.MAX_NAME)
        constant = Constant("number" if token.kind == "number" else "duration", text)
        if not math.isfinite(constant_number(constant)):
            raise tokens.fail(first.start, f"expected a finite {token.kind}, not {show(text)}")
        return constant

    def _date(self, text: str, offset: int) -> Constant:
        try:
            return Constant("text", write_time(read_time(text)))
        except (ValueError, OverflowError):
            raise self._tokens.fail(offset, f"{show(text)} is not a date") from None


def _joined(operator: str, test: Operation) -> list[Operation]:
    operands = test.operands if test.operator == operator else (test,)
    return [operand for operand in operands if isinstance(operand, Operation)]


def _is_part(expression: Expression) -> bool:
    return isinstance(expression, Variable) and expression.attribute is None


def _is_cell(expression: Expression) -> bool:
    return isinstance(expression, Variable) and expression.attribute is not None
