"""The search, with no input or output: it is handed replies, and returns requests.

A `Holder` answers questions from one shard. A `Search` keeps the answers in a `CandidateGraph`.
`Beliefs` choose what it asks first, `Floors` say what it need never ask, and the `join` makes
real matches of the candidates.
"""
