"""``OGIVEExtractor``: unrolled independent vector extraction (Koldovský and Tichavský, 2019)."""

from torchive.extractor.module import Extraction, OGIVEExtractor

__all__ = ["Extraction", "OGIVEExtractor"]
