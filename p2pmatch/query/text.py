"""Patterns as text: Cypher's patterns, with soft terms. The grammar is in `pattern.lark`."""

from p2pmatch.query.checks import OnWarning, QueryError
from p2pmatch.query.document import parse_query
from p2pmatch.query.model import Query
from p2pmatch.query.source import SourceText


def parse_text(text: str, origin: str = "pattern", on_warning: OnWarning = None) -> Query:
    """Raises `InputError` with `origin`, line and column, and a caret under the fault."""
    # Peers and JSON queries never pay for loading Lark.
    from p2pmatch.query.syntax import parse_tree
    from p2pmatch.query.translation import Translation

    source = SourceText(text, origin)
    translation = Translation(source, parse_tree(source))
    try:
        return parse_query(translation.document, on_warning)
    except QueryError as error:
        raise translation.locate(error) from None
