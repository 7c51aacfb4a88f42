"""The matcher's benchmark: `python -m tools.bench [SECTION ...]` prints Markdown tables.

It needs the workload and the public data in ../shared. The other modules of this folder that have a
`main` measure the other jobs; run one as `python -m tools.bench.NAME`.
"""

import argparse
import tempfile
from pathlib import Path

from tools.bench import counts, growth, joins, traffic
from tools.bench.workload import SHARED

SECTIONS = {
    "bytes": traffic.scattered,
    "layouts": traffic.layouts,
    "million": traffic.million,
    "slow": traffic.slow_links,
    "duckdb": joins.duckdb_joins,
    "hubs": joins.hubs,
    "hprd": counts.hprd,
    "lubm": counts.lubm,
    "nodes": growth.nodes,
    "peers": growth.peers,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--work", type=Path, help="keep the generated data here for later runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - SECTIONS.keys():
        parser.error(f"no section {', '.join(sorted(unknown))}; choose from {', '.join(SECTIONS)}")
    if not SHARED.is_dir():
        print("skipped: the workload and the public data are not in ../shared")
        return
    with tempfile.TemporaryDirectory(prefix="p2pmatch-bench-") as scratch:
        for name in arguments.sections or SECTIONS:
            SECTIONS[name](arguments.work or Path(scratch), arguments.seeds)


main()
