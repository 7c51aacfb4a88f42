"""A segment as plain Python values, and ways to make one from text."""

from p2pmatch.graph.readers import ReadOptions, read_graph


def rows(shard):
    segment = shard.merged
    found = [(segment.ids[node], segment.row(at)) for at, node in enumerate(segment.row_node)]
    return sorted(found, key=repr)


def edges(shard):
    segment = shard.merged
    ends = enumerate(zip(segment.source, segment.target, strict=True))
    found = [(segment.ids[a], segment.ids[b], segment.edge(at)) for at, (a, b) in ends]
    return sorted(found, key=repr)


def save(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(*paths, messages=None, **options):
    """Warnings and skipped rows go to `messages`. Without that list, any is a failure."""

    def note(message):
        assert messages is not None, f"unexpected message: {message}"
        messages.append(str(message))

    return read_graph(paths, ReadOptions(**options), on_warning=note, on_bad_row=note)


def links(shard):
    """The edges in short: `a>b b>c`."""
    return " ".join(f"{source}>{target}" for source, target, _ in edges(shard))


def ids(shard):
    return " ".join(sorted(shard.merged.ids.tolist()))


def save_all(folder, files):
    """The paths at the top of a tree of files, given by relative name."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        save(folder, name, content)
    return list(dict.fromkeys(folder / name.split("/")[0] for name in files))
