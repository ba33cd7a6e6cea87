"""The report: an HTML page of results that works offline."""

from torchive.io.report.item import ReportItem, from_record
from torchive.io.report.page import check_report, coarse_curve, write_report

__all__ = ["ReportItem", "check_report", "coarse_curve", "from_record", "write_report"]
