"""The report: an HTML page of results that works offline."""

from torchive.io.report.page import ReportItem, check_report, coarse_curve, write_report

__all__ = ["ReportItem", "check_report", "coarse_curve", "write_report"]
