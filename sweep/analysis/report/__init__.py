"""One offline page of findings, and its figures as files."""

from sweep.analysis.report.page import make_report, write_report

__all__ = ["make_report", "write_report"]
