"""The web console: a passing originator that serves one page on loopback.

The page in `page/` is plain ES modules, so nothing is built or fetched. It polls the `routes`,
which the `server` guards. They act on the one `workspace`, which starts `runs` on its `target`.
"""
