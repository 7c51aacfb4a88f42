import math
from datetime import UTC, datetime

import pytest

from p2pmatch.graph.cells import read_time


@pytest.mark.parametrize(
    ("cell", "moment"),
    [
        ("2024-03-15", (2024, 3, 15)),
        (" 2024-03-15 10:30:00+01:00 ", (2024, 3, 15, 9, 30)),
        ("20240315", (2024, 3, 15)),
        ("2024/3/5 10:30", (2024, 3, 5, 10, 30)),
        ("2024-03-15 10:30:00 UTC", (2024, 3, 15, 10, 30)),
        ("01.02.2024", (2024, 2, 1)),
        ("15/03/2024", (2024, 3, 15)),
        ("3/15/2024 12:05:07 AM", (2024, 3, 15, 0, 5, 7)),
        ("3/15/2024 1:05 pm", (2024, 3, 15, 13, 5)),
        ("02/02/2024", (2024, 2, 2)),
        ("1 Feb 2024", (2024, 2, 1)),
        ("01-Sept-2024", (2024, 9, 1)),
        ("February 1st, 2024", (2024, 2, 1)),
        ("Fri, 15 Mar 2024 10:30:00 -0230", (2024, 3, 15, 13)),
        ("15/Mar/2024:10:30:00 +0000", (2024, 3, 15, 10, 30)),
    ],
)
def test_a_date_with_one_meaning_is_read(cell, moment):
    assert read_time(cell) == datetime(*moment, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "cell",
    ["", "soon", "01/02/2024", "15/03/24", "1.2.3", "31/02/2024", "1 Foo 2024", "45323",
     "1301011911123", "2024/03/15 25:00", "2024/03/15 10:30 +9900"],
)  # fmt: skip
def test_anything_else_is_no_time(cell):
    assert math.isnan(read_time(cell))
