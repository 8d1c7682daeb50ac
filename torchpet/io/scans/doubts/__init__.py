"""Checks of a scan's companions against its counts, which say when one is not what it seems."""
