"""A recorded scan: a table of one-qubit experiments, with a row for each setting."""

from metroloop.files.scans.roles import Sweepable
from metroloop.files.scans.rows import BY_QUBIT, Scan, ScanRow, read_scan

__all__ = ["BY_QUBIT", "Scan", "ScanRow", "Sweepable", "read_scan"]
