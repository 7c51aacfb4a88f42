"""Turns pattern text into a syntax tree, or says where and why it cannot."""

import re
from collections.abc import Collection
from functools import cache
from importlib.resources import files
from typing import Any, TypeAlias, cast

from lark import Lark, Token, Tree, UnexpectedInput
from lark.parsers.lalr_interactive_parser import InteractiveParser

from p2pmatch.query import limits
from p2pmatch.query.checks import show
from p2pmatch.query.source import SourceText

Branch: TypeAlias = Tree[Token]

_DESCRIPTIONS = {
    "WORD": "a name",
    "BACKTICKED": "a name",
    "NUMBER": "a number",
    "STRING": "text in quotes",
    "QUANTITY": "a duration",
    "DATE": "a date",
    "_DATE_OF": "a date",
    "BOOLEAN": "a truth value",
    "_PLUS_MINUS": '"+-"',
    "$END": "the end",
}

# What people write instead: (text at the fault, a terminal that would have fitted, advice).
_ADVICE = [
    (r"where\s+not\b", "$END", "there is no WHERE; add an absent link as in: , NOT (a)-->(b)"),
    (r"where\b", None, "there is no WHERE; put terms in the node or link: (a {age: >= 40})"),
    (r"return\b", "$END", "leave out RETURN; every node of a match is listed"),
    (r"(limit|skip|order)\b", "$END", "matches come cheapest first; choose how many with -k"),
    (r"optional\b", None, "there is no OPTIONAL; end with MISSING 1 to let a link be missing"),
    (r"(create|merge|delete|set|with|unwind)\b", "_MATCH", "only patterns are read, not clauses"),
    (r"/\*", None, "this comment is never closed"),
    (r"[\"'`“\u2018]", "STRING", "this quote is never closed"),
    (r"null\b", "BOOLEAN", "a term cannot ask for no value; for an open range write 5.. or ..5"),
    (r"[<>]", "BOOLEAN", "ranges include their ends: write >=, <= or low..high"),
    (r"\$", "BOOLEAN", "there are no parameters; write the value itself"),
    (r"[^\W\d]", "BOOLEAN", "text needs quotes"),
    (r"[:&]", "VBAR", "write :A|B for either label, and `ub:A` for a label with a colon"),
    (r"[>(]", "MINUS", "a link is written -->, <--, -- or -[:label]->"),
    (r"[-./]\w", "VBAR", "a label with punctuation needs `backticks` or quotes"),
    (r"[,}]", "BOOLEAN", 'expected a value, such as 40, ~40, 30..50, "Acme" or ~"Acme"'),
    (r"\d", "WORD", "a name that starts with a digit needs `backticks`"),
    (r"=", "COLON", "a term is written name: value"),
]


@cache
def _parser() -> Lark:
    grammar = files(__package__).joinpath("pattern.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", propagate_positions=True)


def parse_tree(source: SourceText) -> Branch:
    parser: Any = _parser().parse_interactive(source.text)
    try:
        _feed(parser, source)
        return cast(Branch, parser.feed_eof())
    except UnexpectedInput as error:
        ended = getattr(error, "token", None) == Token("$END", "")
        offset = len(source.text.rstrip()) if ended else error.pos_in_stream or 0
        raise source.error(offset, _explain(source.text[offset:], parser.accepts())) from None


def _feed(parser: InteractiveParser, source: SourceText) -> None:
    """Feed every token, but give up as soon as the text is plainly past a limit."""
    mentions = items = 0
    for token in parser.iter_parse():
        mentions += token == "("
        items = 0 if token in ("(", "[") else items + (token in (",", "|"))
        if mentions > limits.MAX_NODES + 2 * limits.MAX_LINKS:
            most = f"{limits.MAX_NODES} nodes and {limits.MAX_LINKS} links"
            raise source.error(token.start_pos or 0, f"the pattern is over the limit of {most}")
        if items > 2 * limits.MAX_OPTIONS:
            most = f"{limits.MAX_OPTIONS:,} values"
            raise source.error(token.start_pos or 0, f"the list is over the limit of {most}")


def _explain(rest: str, accepted: Collection[str]) -> str:
    for sign, fitting, advice in _ADVICE:
        if (fitting is None or fitting in accepted) and re.match(sign, rest, re.IGNORECASE):
            return advice
    *others, last = sorted({_describe(terminal) for terminal in accepted})
    wanted = f"{', '.join(others)} or {last}" if others else last
    found = re.match(r"\w+|.", rest, re.DOTALL)
    return f"expected {wanted}, " + (f"not {show(found[0])}" if found else "but the pattern ends")


def _describe(terminal: str) -> str:
    if terminal in _DESCRIPTIONS:
        return _DESCRIPTIONS[terminal]
    pattern = _parser().get_terminal(terminal).pattern
    return show(pattern.value) if pattern.type == "str" else terminal.lstrip("_")
