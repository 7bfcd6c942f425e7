"""A recorded scan: a table of one-qubit experiments, with a row for each setting."""

from metroloop.files.scans.roles import Sweepable
from metroloop.files.scans.rows import BY_QUBIT, Row, Scan, read_scan

__all__ = ["BY_QUBIT", "Row", "Scan", "Sweepable", "read_scan"]
