"""Scans from files, and the scan file."""

from torchpet.io.scans.reading import opened_scan, read_scan, write_scan

__all__ = ["opened_scan", "read_scan", "write_scan"]
