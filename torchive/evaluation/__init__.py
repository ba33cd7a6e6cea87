"""Scores and reports for extracted files. torch loads only when something is scored."""

from torchive.evaluation.folders import evaluate
from torchive.evaluation.results import Evaluation, FileScores
from torchive.io.report import ReportItem, write_report

__all__ = ["Evaluation", "FileScores", "ReportItem", "evaluate", "write_report"]
