"""One scan over several ranks, each of which holds a shard of it: one of ``Scan.subset``.

Rank 0 does all that one process would, and the others serve it.
"""
