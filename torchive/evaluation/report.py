"""The report page, which :mod:`torchive.io.report` writes."""

from torchive.io.report import ReportItem, write_report

__all__ = ["ReportItem", "write_report"]
