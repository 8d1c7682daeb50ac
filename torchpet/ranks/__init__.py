"""Processes that share one scan: finding each other, and passing data. Nothing is pickled."""
