"""Selection: which of the sources that diarization found go into which track."""

from torchive.stages.selection.guided import select_guided
from torchive.stages.selection.prominent import select_prominent
from torchive.stages.selection.speakers import Selection, select_speakers

__all__ = ["Selection", "select_guided", "select_prominent", "select_speakers"]
