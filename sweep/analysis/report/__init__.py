"""One offline page of findings, and its figures as files."""

from sweep.analysis.report.page import write_report

__all__ = ["write_report"]
