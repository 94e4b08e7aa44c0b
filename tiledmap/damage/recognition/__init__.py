"""Working out which damage each band has: `statistics` of its pixels and its file's `metadata` give
the `odds` of each kind, and `verdicts` chooses among them.
"""
