"""ELAN's annotation format, EAF."""

from pathlib import Path

from torchive.io._errors import InputError
from torchive.io._tables import number
from torchive.io.documents import xml_elements
from torchive.io.labels.columns import check_count
from torchive.io.names import tidy
from torchive.segments import Segment


def read_elan(path: Path, text: str) -> list[Segment]:
    """Return the annotations of each tier that has no parent, under its participant or its name."""
    check_count(path, text.count("<TIME_SLOT") // 2)
    slots: dict[str | None, float | None] = {}
    origins: dict[bool, set[float]] = {True: set(), False: set()}  # of audio, and of other media
    tier: dict[str, str] = {}
    segments: list[Segment] = []
    is_open = False  # whether the last segment's text is next
    for element, attributes in xml_elements(path, text):
        get = attributes.get
        if element == "#text" and is_open:
            segments[-1] = segments[-1]._replace(text=attributes["value"].strip())
        is_open = is_open and element == "ANNOTATION_VALUE"
        if element == "HEADER" and get("TIME_UNITS", "milliseconds") != "milliseconds":
            raise InputError(f"{path} counts {get('TIME_UNITS')!r}. Save it again in ELAN.")
        if element == "MEDIA_DESCRIPTOR":
            origins["audio" in get("MIME_TYPE", "")].add(number(get("TIME_ORIGIN", "")) or 0)
        elif element == "TIME_SLOT":
            slots[get("TIME_SLOT_ID")] = number(get("TIME_VALUE", ""))
        elif element == "TIER":
            tier = attributes
        elif element == "ALIGNABLE_ANNOTATION" and not tier.get("PARENT_REF"):
            start, end = slots.get(get("TIME_SLOT_REF1")), slots.get(get("TIME_SLOT_REF2"))
            if start is None or end is None:
                raise InputError(
                    f"{path}: annotation {get('ANNOTATION_ID')!r} of tier "
                    f"{tier.get('TIER_ID')!r} has no time. Align it in ELAN."
                )
            origin, *others = origins[True] or origins[False] or {0}
            if others:
                raise InputError(
                    f"{path} links media with different offsets, so its times fit only some. "
                    "Link only this recording, or export the tiers as a TextGrid."
                )
            name = tidy(tier.get("PARTICIPANT", "")) or tidy(tier.get("TIER_ID", ""))
            segments.append(Segment((start + origin) / 1000, (end + origin) / 1000, name))
            check_count(path, len(segments))
            is_open = True
    return segments
