"""Random valid query documents, full of the names and values that break quoting."""

from p2pmatch.graph.cells import attribute_name
from p2pmatch.query.quoting import quote

WORDS = [
    *["a", "b", "_1", "_2", "label", "id", "Match", "not", "missing", "mix", "like", "true"],
    *["date", "007", "7", "1e5", "two words", " padded ", "x`y", "``", 'q"q', "it's", "\\", "\\n"],
    *["//", "/*", "#", "a|b", "ub:A", "(a)-->(b)", "{}", "!", "\n", "\x00", "\x1b[31m", "\u202e"],
    *["é", "e\u0301", "İ", "名前", "😀", "\U000e0001", "“", "²", "2024-03-01", "2024-13-45 x", ""],
]
NUMBERS = [0, 1, -1, 40, 0.1, -2.5e-7, 1e16, 1e22, 1e300, 5e-324, 2**53, 2**53 + 1, 2024, 1 / 3]
TIMES = [
    *["0001-01-01", "1969-12-31T23:59:59.999999", "2024-02-29", "2024-03-01 12:00"],
    *["2024-03-02T12:00:00.1+05:30", "9999-12-31T23:59:59.5Z"],
]
SCALES = [1, 0.25, 1e-9, 1e30, 86400]


def _names(random, most, least=0):
    usable = {attribute_name(word): word for word in WORDS if word.strip()}
    return random.sample(list(usable.values()), random.randint(least, most))


def _test(random):
    pick = random.choice
    times = sorted(random.choices(TIMES, k=2))
    ends, scales = pick(
        [(sorted(random.choices(NUMBERS, k=2)), SCALES), (times, ["2h", "1.5s", 7])]
    )
    scale = pick([{}, {"scale": pick(scales)}])
    latitude, longitude = _names(random, 2, 2)
    return pick(
        [
            {"equals": pick([*WORDS, *NUMBERS, True, False])},
            {"equals": random.sample(WORDS + NUMBERS, random.randint(0, 3))},
            {"near": ends[0], **scale},
            {"between": pick([ends, [None, ends[1]], [ends[0], None]]), **scale},
            {"between": [None, None]},
            {"like": pick(WORDS)},
            {"mix": {name: pick(SCALES) for name in _names(random, 3, 1)}},
            {"around": {latitude: -48.9, longitude: 2}, "scale": pick(SCALES)},
        ]
    )


def _terms(random):
    extras = [{}, {}, {"required": True}, {"weight": 0}, {"weight": 2.5, "required": True}]
    labels = {"label": {"equals": random.sample(WORDS, 2), **random.choice(extras)}}
    terms = {name: _test(random) | random.choice(extras) for name in _names(random, 2)}
    return random.choice([{}, terms, labels, labels | terms, terms | labels])


def random_document(random):
    names = random.sample(WORDS, random.randint(1, 5))
    pairs = [
        random.sample([name, random.choice(names[:i])], 2) for i, name in enumerate(names) if i
    ]
    flags = [{}, {}, {"required": True}, {"max_hops": 3}]
    links = [(pair, random.choice(flags)) for pair in pairs]
    for _ in range(random.randint(0, 3)):
        links.append((random.choices(names, k=2), random.choice([*flags, {"absent": True}])))
    if random.random() < 0.5:
        random.shuffle(links)
    document = {
        "nodes": {name: _terms(random) for name in names},
        "links": [
            {"source": a, "target": b, "where": _terms(random), "directed": random.random() < 0.7}
            | flag
            for (a, b), flag in links
        ],
        "max_missing": random.choice([0, 0, 2]),
    }
    return _with_clauses(random, document) if random.random() < 0.4 else document


def _with_clauses(random, document):
    pick, links = random.choice, document["links"]
    nodes = list(document["nodes"])
    names = [*nodes]
    for n, link in enumerate(links):
        if not link.get("absent") and "max_hops" not in link:
            link["name"] = pick([f"t{n}", f"link {n}"])
            names.append(link["name"])

    def cell():
        return f"{quote(pick(names))}.{quote(_names(random, 1, 1)[0])}"

    forms = [
        f"{cell()} < -({cell()} - 2h) * (1 - {cell()}) - -(3)",
        f"NOT ({cell()} IN [{quote(pick(WORDS))}, -1.5, null] AND {cell()} IS NOT NULL)",
        f"({cell()} ENDS WITH {quote(pick(WORDS))} OR {quote(pick(names))}:{quote(pick(WORDS))})",
        f"{quote(pick(nodes))}.id <> {quote(pick(nodes))}.id",
        f"abs({cell()}) ~ {cell()} +- 5 * 0.5{pick(['', '!'])}",
        f"{cell()} IN subnet('::1/64')",
    ]
    document["where"] = " AND ".join(random.sample(forms, random.randint(1, 3)))
    ends = random.sample([pick(nodes), None], 2)
    forbidden = {"source": ends[0], "target": ends[1], "absent": True, "where": _terms(random)}
    links += pick([[], [forbidden], [forbidden | {"directed": False}]])
    document["nodes"][pick(nodes)] = {"label": {"all": WORDS[:2], "weight": pick([1, 2])}}
    if random.random() < 0.5 and not any("max_hops" in link for link in links):
        for n, link in enumerate(links):
            link["clause"] = n // 2
        key = cell()
        document["return"] = f"{key}, max({cell()}) AS {quote(pick(WORDS))} ORDER BY {key} DESC"
        document["max_missing"] = 0
    return document
