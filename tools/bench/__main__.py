"""The matcher's benchmark: `python -m tools.bench [SECTION ...]` prints Markdown tables.

Sections on the public data in ../shared/data are left out where that is absent. The other modules
of this folder that have a `main` measure the other jobs; run one as `python -m tools.bench.NAME`.
"""

import argparse
import tempfile
from pathlib import Path

from tools.bench import beliefs, counts, growth, joins, memory, questions, regional, traffic
from tools.bench.public import PUBLIC_DATA

SECTIONS = {
    "noisy": beliefs.noisy,
    "beliefs": beliefs.switched_off,
    "sites": regional.sites,
    "large-sites": regional.million,
    "site-count": regional.count,
    "many-sites": regional.many,
    "radios": regional.radios,
    "bytes": traffic.scattered,
    "layouts": traffic.layouts,
    "million": traffic.million,
    "slow": traffic.slow_links,
    "questions": questions.times,
    "question-bytes": questions.random_split,
    "natural-splits": questions.natural_splits,
    "memory": memory.memory,
    "duckdb": joins.duckdb_joins,
    "hubs": joins.hubs,
    "hprd": counts.hprd,
    "lubm": counts.lubm,
    "nodes": growth.nodes,
    "peers": growth.peers,
}
# The data set that a section needs. The other sections generate their own graphs.
DATA_SETS = {"hprd": "hprd", "lubm": "lubm1", "memory": "snb"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--work", type=Path, help="keep the generated data here for later runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"no section {', '.join(sorted(unknown))}; choose from {', '.join(SECTIONS)}")
    with tempfile.TemporaryDirectory(prefix="p2pmatch-bench-") as scratch:
        for name in arguments.sections or SECTIONS:
            if name in DATA_SETS and not (PUBLIC_DATA / DATA_SETS[name]).is_dir():
                print(f"\nLeft out {name}: it needs ../shared/data/{DATA_SETS[name]}.", flush=True)
                continue
            SECTIONS[name](arguments.work or Path(scratch), arguments.seeds)


main()
