"""Scores and reports for extracted files. torch loads only when something is scored."""

from torchive.evaluation.comparison import Comparison
from torchive.evaluation.folders import compare, evaluate
from torchive.evaluation.recognition import Recogniser
from torchive.evaluation.results import Evaluation, FileScores
from torchive.io.report import ReportItem, write_report

__all__ = [
    "Comparison",
    "Evaluation",
    "FileScores",
    "Recogniser",
    "ReportItem",
    "compare",
    "evaluate",
    "write_report",
]
