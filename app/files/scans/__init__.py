"""A recorded scan: a table of one-qubit experiments, with a row for each setting."""

from metroloop.files.scans.roles import Sweepable
from metroloop.files.scans.rows import Row, Scan, read_scan

__all__ = ["Row", "Scan", "Sweepable", "read_scan"]
