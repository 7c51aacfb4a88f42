"""Large input is read in pieces, and refused before it has cost much."""

import gzip
import io
import json
import tracemalloc
from random import Random

import pytest

from p2pmatch.errors import InputError
from p2pmatch.graph.readers import files, gml, jsontext, markup
from p2pmatch.graph.readers.options import LONGEST_LINE
from p2pmatch.graph.readers.report import Report
from tests.graph.content import links, read, rows, save


def test_a_gzip_out_of_all_proportion_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "FREELY_UNPACKED", 1 << 16)
    path = save(tmp_path, "e.csv.gz", gzip.compress(b"source,target\n" + b"a,b\n" * 2_000_000, 6))
    with pytest.raises(InputError, match="200 times its size, which is the limit"):
        read(path)
    sound = "source,target\n" + "".join(f"{n},{n + 1}\n" for n in range(20_000))
    assert read(save(tmp_path, "e.csv.gz", gzip.compress(sound.encode()))).merged.edge_count


def test_a_repeated_row_takes_no_more_memory_the_more_it_is_repeated(tmp_path):
    peaks = []
    for count in (200_000, 1_600_000):
        path = save(tmp_path, "e.csv", b"source,target\n" + b"a,b\n" * count)
        tracemalloc.start()
        shard = read(path, messages=(messages := []))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert links(shard) == "a>b"
        assert f"merged {count - 1:,} identical" in messages[0]
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("g.json", '{"nodes": [{"id": "'),
        ("g.jsonl", '{"id": "'),
        ("g.gml", 'graph [ node [ id "'),
        ("g.gml", "graph [ # "),
    ],
)
def test_an_endless_string_is_refused(tmp_path, name, start):
    with pytest.raises(InputError, match=r"line 1: .* limit of 16,000,000 characters"):
        read(save(tmp_path, name, start + "x" * (3 * LONGEST_LINE)))


@pytest.mark.parametrize("letter", "xé")
def test_a_tag_is_measured_alone_wherever_it_is(tmp_path, monkeypatch, letter):
    monkeypatch.setattr(markup, "LONGEST_LINE", 20_000)
    monkeypatch.setattr(markup, "_CHUNK", 1000)
    start = "<graphml>" + f"<desc>{letter * 100}</desc>" * 1000
    path = save(tmp_path, "g.graphml", f'{start}<node id="{letter * 15_000}"/></graphml>')
    assert read(path).merged.node_count == 1
    with pytest.raises(InputError, match="a tag is over the limit"):
        read(save(tmp_path, "g.graphml", f'{start}<node id="{letter * 25_000}"/></graphml>'))


def some_json(random, depth=0):
    if depth > 3 or (depth and random.random() < 0.3):
        return random.choice([None, True, -1.5e-7, 123456789012, "", 'é"},\\ ' * 5, "\U0001f600"])
    members = [some_json(random, depth + 1) for _ in range(random.randrange(6))]
    return members if random.random() < 0.5 else {f"k{n}": m for n, m in enumerate(members)}


@pytest.mark.parametrize("seed", range(40))
def test_json_in_pieces_is_what_the_library_reads_whole(monkeypatch, seed):
    random = Random(seed)
    monkeypatch.setattr(jsontext, "_CHUNK", random.choice([1, 7, 50, 300]))
    text = json.dumps([some_json(random), some_json(random)], indent=random.choice([None, 1]))

    def parse(text):
        return jsontext.JsonText(io.StringIO(text), Report("g", pytest.fail)).value()

    assert parse(text) == json.loads(text)
    at = random.randrange(len(text))
    damaged = text[:at] + "\x01" + text[at:]
    with pytest.raises(json.JSONDecodeError) as whole:
        json.loads(damaged)
    with pytest.raises(InputError, match=f"line {whole.value.lineno}: not valid JSON"):
        parse(damaged)


@pytest.mark.parametrize("chunk", [1, 2, 5, 11])
def test_gml_may_be_cut_anywhere(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(gml, "_CHUNK", chunk)
    text = 'graph [ # a "note\r\n node [ id 11 x  "a ]\r\n#b" y "" ]\r\n'
    assert rows(read(save(tmp_path, "g.gml", text + "]"))) == [("11", {"x": "a ]\r\n#b"})]
    with pytest.raises(InputError, match="line 4: expected a GML key"):
        read(save(tmp_path, "g.gml", text + "7"))
