import pytest

from p2pmatch.graph.column import Column
from p2pmatch.query.costs import mismatches
from p2pmatch.query.document import parse_query
from tools.acceptance import reference

CELLS = ["1357000000", "1357000000.5", "2013-01-01T00:26:40", "20130101", "99999999", "1357e9", "x"]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ({"between": ["1970-01-01", None]}, [0, 0, 0, 0, 1, 1, 1]),
        ({"near": "2013-01-01T00:26:40", "scale": "2s"}, [0, 0.25, 0, 1, 1, 1, 1]),
    ],
)
def test_nine_or_ten_digits_are_unix_seconds_against_a_date(term, expected):
    parsed = parse_query({"nodes": {"a": {"t": term}}}).nodes[0].terms[0]
    found = mismatches(parsed, {"t": Column.of(CELLS)}, len(CELLS))
    assert found.table[found.codes].tolist() == expected
    assert [reference.mismatch("t", term, {"t": cell}) for cell in CELLS] == expected
