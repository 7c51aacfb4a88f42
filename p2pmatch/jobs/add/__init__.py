"""Live data: batches on the wire, the requests that manage them, and standing queries."""
