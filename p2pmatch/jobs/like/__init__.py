"""`like` finds the accounts, or groups of accounts, that behaved most like an example.

The peers merge summaries into entity features once, and keep them (`building`). The originator
fetches the example, has the matcher shortlist groups on the graph of features (`shortlist`),
fetches those groups' transactions, and ranks them (`groups`).
"""
