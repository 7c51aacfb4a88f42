"""Delimited text, as people save it."""

import csv
import gzip
import io
import json
from dataclasses import asdict
from random import Random

import numpy as np
import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.readers import ReadOptions, lines, read_graph, source_files
from p2pmatch.graph.readers.options import LONGEST_CELL, LONGEST_LINE
from tests.graph.content import edges, read, rows, save

CLEAN = "id,name,size,born\n007,Zoë,1234.5,2024-02-01\nNA,Ann,0.25,2024-03-15\nNAN,Bo,,\n"
ROWS = [
    ("007", {"born": "2024-02-01", "name": "Zoë", "size": "1234.5"}),
    ("NA", {"born": "2024-03-15", "name": "Ann", "size": "0.25"}),
    ("NAN", {"name": "Bo"}),
]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u00a0234"),
    "day first": SEMICOLONS.replace("2024-02-01", "01/02/2024").replace("2024-03-15", "15/3/2024"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "title": "People,,,\nExported,2024\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\nNA,", "\n\n  \n,,,\nNA,") + ",,,\n\n",
    "header case": CLEAN.replace("id,name", " ID ,NAME "),
    "wrapped header": CLEAN.replace("name", '"name\n"'),
    "padded": CLEAN.replace(",", ", "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "all quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_saved_table_reads_like_the_clean_one(tmp_path, way):
    assert rows(read(save(tmp_path, "people.CSV", SAVED[way]))) == ROWS


def test_windows_1252_is_read_and_announced(tmp_path):
    messages = []
    assert rows(read(save(tmp_path, "t.csv", CLEAN.encode("cp1252")), messages=messages)) == ROWS
    assert "line 2: not UTF-8, so read as Windows-1252: 'Zoë'" in messages[0]


@pytest.mark.parametrize(("name", "encoding"), [("Москва", "cp1251"), ("東京タワー", "cp932")])
def test_another_code_page_must_be_named(tmp_path, name, encoding):
    path = save(tmp_path, "t.csv", f"id,name\n1,{name}\n".encode(encoding))
    with pytest.raises(InputError, match=r"line 2: .* --encoding"):
        read(path)
    assert rows(read(path, encoding=encoding)) == [("1", {"name": name})]


@pytest.mark.parametrize(
    ("cell", "fix", "options", "meant"),
    [
        ("01/02/2024", "--dates day-first", {"dates": "day-first"}, "2024-02-01"),
        ("1/2/24 9:30", "--dates month-first", {"dates": "month-first"}, "2024-01-02T09:30:00"),
        ("1,234.5", "--decimal point", {"decimal": "point"}, "1234.5"),
        ("1,234", "--decimal comma", {"decimal": "comma"}, "1.234"),
        ("(12)", "like -1234.5", {}, "(12)"),
        ("45323", "day number", {}, "45323"),
    ],
)
def test_a_doubtful_cell_stays_as_it_is_with_a_warning(tmp_path, cell, fix, options, meant):
    path, messages = save(tmp_path, "t.csv", f'id,date\na,\nb,"{cell}"\n'), []
    assert rows(read(path, messages=messages))[1] == ("b", {"date": cell})
    assert f"line 3: '{cell}'" in messages[0]
    assert fix in messages[0]
    assert rows(read(path, messages=[], **options))[1] == ("b", {"date": meant})


def test_an_unclear_number_is_settled_by_its_table_or_refused(tmp_path):
    def sizes(text, messages=None):
        shard = read(save(tmp_path, "t.csv", text), messages=messages)
        return [cells["size"] for _, cells in rows(shard)]

    assert sizes("id;size\n1;1.234\n2;2,5\n") == ["1234", "2.5"]
    assert sizes("id;size\n1;1.234\n2;2.5\n") == ["1.234", "2.5"]
    assert sizes("id\tsize\n1\t1.234\n") == ["1.234"]
    assert sizes("id\tsize\n1\t1,2\n2\t1,2,3\n", []) == ["1,2", "1,2,3"]
    assert sizes("id;size\n1,5;10.100.200.300\n2;2.5.1\n") == ["10.100.200.300", "2.5.1"]
    assert sizes("id;size\n1;1,234\n", messages := []) == ["1.234"]
    assert "line 2: '1,234' in column 'size' is read as 1.234" in messages[0]
    with pytest.raises(InputError, match=r"line 2: '1,234' .* --decimal"):
        sizes("id\tsize\n1\t1,234\n")


@pytest.mark.parametrize("seed", range(30))
def test_clean_files_read_as_the_csv_module_reads_them(tmp_path, monkeypatch, seed):
    random = Random(seed)
    monkeypatch.setattr(lines, "_CHUNK", random.choice([1, 9, 40, 1000]))
    pieces = ["a", "é", " ", "1", ";", "#", *random.sample([",", '"', "\n", "\r\n", "\t"], 2)]
    table = [
        [f"n{n}", *("".join(random.choices(pieces, k=random.randrange(4))) for _ in "xy")]
        for n in range(25)
    ]
    text = io.StringIO()
    style = {"quoting": random.choice([0, 1]), "lineterminator": random.choice(["\n", "\r\n"])}
    csv.writer(text, **style).writerows([["id", "x", "y"], *table])
    found = dict(rows(read(save(tmp_path, "nodes.csv", text.getvalue()), messages=[])))
    assert found == {n: {k: v for k, v in zip("xy", c, strict=True) if v} for n, *c in table}


@pytest.mark.parametrize("chunk", [5, 1000])
@pytest.mark.parametrize("bad", ["c", "c,d,e,f", "c,,1", 'c,"d,1', 'c,"d"x,1'])
def test_a_bad_row_is_named_and_can_be_skipped(tmp_path, monkeypatch, bad, chunk):
    monkeypatch.setattr(lines, "_CHUNK", chunk)
    path = save(tmp_path, "e.csv", f'source,target,w\r\na,b,"1\n2"\n\n{bad}\nx,y,3\n')
    with pytest.raises(InputError, match=r"e\.csv, line 5: .*--skip-bad-rows"):
        read(path)
    shard = read(path, skip_bad_rows=True, messages=(messages := []))
    assert edges(shard) == [("a", "b", {"w": "1\n2"}), ("x", "y", {"w": "3"})]
    assert len(messages) == 1
    assert "e.csv, line 5" in messages[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("nodes.csv", "name,code\nFrance,FR\nIndonesia,ID\nItaly,IT\n", "line 1: .*--id-column"),
        ("edges.csv", "id,a,b\n1,x,y\n", "--source-column"),
        ("t.csv", "id,a,A\n1,2,3\n", "two columns are called 'a'"),
        ("t.csv", "id,a\n1,é\n2,".encode() + b"\xe9\n", "line 3: .* is not UTF-8"),
        ("t.csv", lambda: "id,a\n1," + "x" * (LONGEST_CELL + 1), "line 2: .*limit"),
        ("t.csv", lambda: "id,a\n1," + "x" * (2 * LONGEST_LINE), "line 2: .*limit"),
        (
            "t.csv",
            lambda: "id" + "".join(f",c{n}" for n in range(2001)) + "\n1" + ",1" * 2001,
            "limit",
        ),
        ("t.csv.gz", gzip.compress(CLEAN.encode(), mtime=0)[:-12], "cut short"),
        ("t.csv", b"PK\x03\x04", "not text"),
        ("t.bin", b"\x01\x02", "--data-format"),
    ],
)
def test_a_malformed_table_is_refused(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, name, content() if callable(content) else content))


@pytest.mark.parametrize("delimiter", ",;")
def test_long_cells_are_read_whatever_they_hold(tmp_path, delimiter):
    """Each of these would take minutes in a pattern that backtracks."""
    cells = [start + fill * 200_000 + "x,-" for start in ("", "1") for fill in "1 ,"]
    text = "".join(f'{n}{delimiter}"{cell}"\n' for n, cell in enumerate(["1,5", *cells]))
    shard = read(save(tmp_path, "t.csv", f"id{delimiter}a\n{text}"), messages=[])
    assert [row["a"] for _, row in rows(shard)][1:] == cells
    assert np.isnan(shard.merged.node_columns["a"].times).all()


@pytest.mark.parametrize("delimiter", ",;")
def test_short_rows_have_no_values_at_their_end_and_draw_one_warning(tmp_path, delimiter):
    text = "id,x,y\na,1,2\nb,3\nc\n".replace(",", delimiter)
    shard = read(save(tmp_path, "t.csv", text), messages=(messages := []))
    assert rows(shard) == [("a", {"x": "1", "y": "2"}), ("b", {"x": "3"}), ("c", {})]
    assert ["t.csv, line 3" in message for message in messages] == [True]


def test_gephi_edges_say_which_are_undirected(tmp_path):
    text = "Source,Target,Type,Id\na,b,Undirected,0\nb,c,Directed,1\n"
    found = edges(read(save(tmp_path, "g.csv", text)))
    assert [(a, b) for a, b, _ in found] == [("a", "b"), ("b", "a"), ("b", "c")]


def test_neo4j_id_spaces_keep_equal_ids_apart(tmp_path):
    shard = read(
        save(tmp_path, "p.csv", "key:ID(Person),age:int,x:IGNORE,:LABEL\n1,40,no,A;B\n"),
        save(tmp_path, "r.csv", ":START_ID(Person),:END_ID(StepRecorder),:TYPE\n1,1,SAW\n"),
    )
    assert rows(shard) == [("Person:1", {"age": "40", "key": "1", "label": "A;B"})]
    assert edges(shard) == [("Person:1", "StepRecorder:1", {"label": "SAW"})]


def test_flags_name_other_columns(tmp_path):
    save(tmp_path, "nodes.csv", "id,Account,kind,label\n9,a,Bank,Big\n")
    save(tmp_path, "edges.csv", "payer,payee,source\na,b,web\n")
    names = {"id_column": "account", "source_column": "Payer", "target_column": "payee"}
    shard = read(tmp_path, label_column="kind", undirected=True, **names)
    assert rows(shard) == [("a", {"kind": "Bank", "label": "Bank|Big", "original_id": "9"})]
    assert edges(shard) == [(*ends, {"original_source": "web"}) for ends in ("ab", "ba")]
    with pytest.raises(InputError, match="--label-column: no table has a column 'knid'"):
        read(tmp_path, label_column="knid", **names)


@pytest.mark.parametrize(
    ("name", "text", "options", "wanted"),
    [
        (
            "e.txt",
            "# from, to, id\n\n007  b\t2 # why\n% more\nb c\n",
            {},
            [("007", "b", {"weight": "2"}), ("b", "c", {})],
        ),
        ("e.txt", "# Undirected graph\n1\t2\n", {}, [("1", "2", {}), ("2", "1", {})]),
        ("e.txt", "from to cost\na b 3\n", {}, [("a", "b", {"cost": "3"})]),
        ("e.txt", "New York\tOslo\n", {}, [("New York", "Oslo", {})]),
        ("e.edges", "a b {'w': 2, 'k': 'x y'}\n", {}, [("a", "b", {"k": "x y", "w": "2"})]),
        ("e.csv", "6,2,4,99\n", {}, [("6", "2", {"column_4": "99", "weight": "4"})]),
        ("e.csv", "x,a,b\n", {"columns": "kind,target,source"}, [("b", "a", {"kind": "x"})]),
    ],
)
def test_edge_lists(tmp_path, name, text, options, wanted):
    assert edges(read(save(tmp_path, name, text), **options)) == wanted


def test_a_folder_may_lack_tables_or_hold_them_in_other_forms(tmp_path):
    assert read_graph([tmp_path], for_peer=True).merged.node_count == 0
    nodes = save(tmp_path, "nodes.csv", "")
    links = save(tmp_path, "Edges.tsv.gz", gzip.compress(b"source\ttarget\na\tb\n"))
    save(tmp_path, "alerts.csv", "id\nz\n")
    assert source_files([tmp_path, links]) == [nodes, links]
    seen = []
    shard = read_graph([tmp_path], progress=lambda done, total: seen.append(done / total))
    assert (rows(shard), edges(shard)) == ([], [("a", "b", {})])
    assert seen == sorted(seen)
    assert seen[-1] == 1
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "absent")


def test_options_survive_json_and_are_checked():
    options = ReadOptions(undirected=True, dates="day-first", delimiter="\t")
    assert ReadOptions(**json.loads(json.dumps(asdict(options)))) == options
    for wrong in ({"encoding": "base64"}, {"delimiter": "ab"}, {"decimal": "dot"}):
        with pytest.raises(InputError):
            ReadOptions(**wrong)
