"""Small tables for a notebook, which need no plotting library."""

from collections.abc import Mapping
from html import escape

import numpy as np

from portabug._foundations.types import Small

_WIDTH, _HEIGHT, _MARGIN = 200, 40, 2


def size(count: float) -> str:
    """Of so many bytes."""
    power = min(5, (len(str(round(count * 1.0005))) - 1) // 3)
    return f"{count / 1000**power:.3g} {['bytes', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def sparkline(x: Small, y: Small) -> str:
    """A line without axes, or nothing for fewer than two points."""
    if len(x) < 2:
        return ""
    kept = np.unique(np.linspace(0, len(x) - 1, _WIDTH).round().astype(int))
    across, up = ((z[kept] - z.min()) / (np.ptp(z) or 1) for z in (x, y))
    places = _MARGIN + np.c_[across, 1 - up] * (np.array([_WIDTH, _HEIGHT]) - 2 * _MARGIN)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in places)
    line = f'<polyline points="{points}" fill="none" stroke="currentColor"/>'
    return f'<svg width="{_WIDTH}" height="{_HEIGHT}">{line}</svg>'


def table(title: str, rows: Mapping[str, str], pictures: Mapping[str, str]) -> str:
    """A picture is HTML, and stands beside the text of its row."""
    style = 'style="text-align: left"'
    lines = (
        f"<tr><th {style}>{escape(name)}</th><td {style}>{escape(text)}</td>"
        f"<td>{pictures.get(name, '')}</td></tr>"
        for name, text in rows.items()
    )
    return f"<table><caption {style}><b>{escape(title)}</b></caption>{''.join(lines)}</table>"
