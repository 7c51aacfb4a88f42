"""The demo's data: a day of made-up logs at four sites, with one intrusion that crosses them all.

A site knows its own hosts, and the outside domains that they dealt with. It logs what arrives at
its hosts, and the uploads that leave through it.
"""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from random import Random

SITES = ("office", "plant", "lab", "cloud")
PATTERN = """\
(web:Domain {days: <= 7 +- 60})-[mail:mail]->(pc:Laptop),
(pc)-[rdp:rdp {hour: 0..4 +- 5}]->(sv:Server),
(sv)-[ssh:ssh {hour: 0..4 +- 5}]->(db:Database),
(db)-[upload:upload {mb: >= 900 +- 900}]->(web)
WHERE mail.hour < rdp.hour AND rdp.hour < ssh.hour AND ssh.hour < upload.hour"""
INTRUSION = {"web": "w666.test", "pc": "pc217", "sv": "sv340", "db": "db281"}

_HOSTS = {"Laptop": ("pc", 250), "Server": ("sv", 300), "Database": ("db", 100)}
"""The prefix of each kind's ids, and how many a site has."""
_DOMAINS = 1000
"""That each site deals with."""
_STEPS = {
    "mail": ("Domain", "Laptop", 3000),
    "rdp": ("Laptop", "Server", 2500),
    "ssh": ("Server", "Database", 1500),
    "upload": ("Database", "Domain", 1000),
}
"""Each kind of event: from what, to what, and how many a site logs."""
_FROM_ELSEWHERE = 0.01
_CHAINS = (
    # Hosts, the domain's age in days, the hours of the two logins, and the upload's megabytes.
    (tuple(INTRUSION.values()), 3, 2, 5, 1400),
    # A night's backup to a supplier that is not so new.
    (("w120.test", "pc312", "sv702", "db305"), 43, 1, 2, 2200),
    # An engineer tries out a new service in the morning.
    (("w305.test", "pc580", "sv611", "db244"), 5, 6, 7, 950),
    # It would fit better than the intrusion, but its logins came in the wrong order.
    (("w871.test", "pc133", "sv955", "db377"), 2, 3, 1, 1800),
)


class _Logs:
    def __init__(self) -> None:
        self.random = Random(7)
        names = [f"w{n}.test" for n in range(_DOMAINS * len(SITES))]
        self.domains = {name: self.random.randrange(30, 4000) for name in names}
        self.hosts: dict[tuple[str, str], list[str]] = {}
        self.site_of: dict[str, str] = {}
        self.events: dict[str, list[tuple[str, str, str, int, int]]] = {site: [] for site in SITES}
        for place, site in enumerate(SITES):
            self.hosts[site, "Domain"] = names[place * _DOMAINS : (place + 1) * _DOMAINS]
            for kind, (prefix, count) in _HOSTS.items():
                self.hosts[site, kind] = [f"{prefix}{place * count + n}" for n in range(count)]
                self.site_of |= dict.fromkeys(self.hosts[site, kind], site)

    def add_routine(self, site: str) -> None:
        random = self.random
        for label, (source, target, count) in _STEPS.items():
            for _ in range(count):
                elsewhere = label != "upload" and random.random() < _FROM_ELSEWHERE
                origin = random.choice(SITES) if elsewhere else site
                ends = [random.choice(self.hosts[at]) for at in ((origin, source), (site, target))]
                hour, size = round(random.gauss(13, 3.5)) % 24, round(random.lognormvariate(2, 1.5))
                self.events[site].append((ends[0], ends[1], label, hour, size))

    def add_chain(self, hosts: Sequence[str], days: int, rdp: int, ssh: int, size: int) -> None:
        web, pc, server, db = hosts
        self.domains[web] = days
        self.events[self.site_of[pc]].append((web, pc, "mail", 0, 1))
        self.events[self.site_of[server]].append((pc, server, "rdp", rdp, 12))
        self.events[self.site_of[db]].append((server, db, "ssh", ssh, 2))
        # The way out is through the gateway in the cloud.
        self.events["cloud"].append((db, web, "upload", ssh + 1, size))

    def write(self, site: str, folder: Path) -> None:
        events = sorted(dict.fromkeys(self.events[site]), key=lambda event: event[3])
        seen = {host for event in events for host in event[:2]}
        nodes = [(host, kind, "") for kind in _HOSTS for host in self.hosts[site, kind]]
        nodes += [(web, "Domain", str(days)) for web, days in self.domains.items() if web in seen]
        folder.mkdir()
        _write_table(folder / "nodes.csv", ("id", "label", "days"), nodes)
        _write_table(folder / "edges.csv", ("source", "target", "label", "hour", "mb"), events)


def write_sites(folder: Path) -> dict[str, Path]:
    """A folder of CSV files for each site, the same every time."""
    logs = _Logs()
    for site in SITES:
        logs.add_routine(site)
    for chain in _CHAINS:
        logs.add_chain(*chain)
    for site in SITES:
        logs.write(site, folder / site)
    return {site: folder / site for site in SITES}


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
