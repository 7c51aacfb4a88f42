"""What the readers mean for a peer's stored stamps, and for its settings."""

from hashlib import blake2b

import pytest

from p2pmatch.device.toml_files import read_toml
from p2pmatch.errors import InputError
from p2pmatch.graph.store import Sources, sources
from tests.graph.content import save

RELEASED_OPTIONS = (
    "ReadOptions(undirected=False, skip_bad_rows=False, data_format=None, encoding=None, "
    "delimiter=None, decimal=None, dates=None, id_column=None, source_column=None, "
    "target_column=None, label_column=None, columns=None)"
)


def test_a_base_is_read_again_but_an_inbox_is_not_taken_again(tmp_path, monkeypatch):
    path = save(tmp_path, "é.csv", "id\n1\n")
    status = path.stat()
    fact = path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns
    released = blake2b(f"['0.1.0', {RELEASED_OPTIONS}, {fact!a}]".encode(), digest_size=12)
    before = Sources([path]).stamp()
    assert before != released.hexdigest()
    monkeypatch.setattr(sources, "READERS_REVISION", sources.READERS_REVISION + 1)
    assert Sources([path]).stamp() != before
    assert Sources([path]).files_stamp() == released.hexdigest()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_settings_take_the_encodings_of_data(tmp_path, encoding):
    path = save(tmp_path, "peer.toml", 'name = "Zoë"\r\n'.encode(encoding))
    assert read_toml(path) == {"name": "Zoë"}


def test_settings_in_a_code_page_are_announced_or_refused(tmp_path):
    with pytest.warns(UserWarning, match="line 1: not UTF-8, so read as Windows-1252"):
        assert read_toml(save(tmp_path, "p.toml", 'a = "Zoë"'.encode("cp1252"))) == {"a": "Zoë"}
    with pytest.raises(InputError, match=r"line 1: .* save it as UTF-8$"):
        read_toml(save(tmp_path, "p.toml", 'a = "Москва"'.encode("cp1251")))
