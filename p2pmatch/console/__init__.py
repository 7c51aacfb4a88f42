"""The web console: a passing originator that serves one page on loopback.

The page in `page/` is plain ES modules, so nothing is built or fetched. Its routes are private to
it, and may change with any release.
"""
