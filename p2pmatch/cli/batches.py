"""`p2pmatch batches`: list and remove what was added to a peer."""

import uvloop

from p2pmatch.api.live import batches_async
from p2pmatch.cli.add import Recipient
from p2pmatch.cli.flags import option
from p2pmatch.cli.output import JsonFlag, print_json, print_table, printable
from p2pmatch.wording import counted


def batches(
    peer: Recipient,
    remove: list[str] | None = option("ID", "Drop this batch. The start of its id is enough."),
    as_json: JsonFlag = False,
) -> None:
    listed = uvloop.run(
        batches_async(
            peer.to, remove=remove or (), key=peer.key, timeout=peer.timeout, join=peer.join or ()
        )
    )
    if as_json:
        print_json(listed.to_json())
        return
    for batch in listed.removed:
        print(printable(f"Removed batch {batch.id} ({batch.name})."))
    if listed.batches and not remove:
        rows = (
            [b.id, b.to_json()["added"], f"{b.rows:,}", f"{b.edges:,}", printable(b.name)]
            for b in listed.batches
        )
        print_table(["id", "added", "rows", "edges", "name"], rows)
    else:
        (name,) = listed.outcome.peers.answered
        print(f"{printable(name)} holds {counted(len(listed.batches), 'batch')}.")
