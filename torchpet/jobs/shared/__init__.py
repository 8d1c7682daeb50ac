"""One scan over several ranks. Rank 0 does all that one process would, and the others serve it."""
