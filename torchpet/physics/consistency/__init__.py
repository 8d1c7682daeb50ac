"""Consistency checks: the mu-map, factors, background and time of flight against the counts."""
