"""The heading and the number format of each score, for the table and for the page."""

_COLUMNS = {
    "si_sdr": ("SI-SDR (dB)", ".2f"),
    "si_sdr_gain": ("gain (dB)", "+.2f"),
    "stoi": ("STOI", ".3f"),
    "stoi_gain": ("STOI gain", "+.3f"),
    "pesq": ("PESQ", ".2f"),
    "pesq_gain": ("PESQ gain", "+.2f"),
    "right_talker": ("right talker", ".0%"),
    "lost": ("lost", ".1%"),
    "wer": ("WER", ".1%"),
    "wer_before": ("WER before", ".1%"),
    "words": ("words", ".0f"),
}


def heading(name: str) -> str:
    return _COLUMNS[name][0] if name in _COLUMNS else name


def format_score(name: str, value: float | None, *, signed: bool = False) -> str:
    if value is None:
        return "-"
    spec = _COLUMNS[name][1] if name in _COLUMNS else ".4g"
    return format(value, f"+{spec.removeprefix('+')}" if signed else spec)
