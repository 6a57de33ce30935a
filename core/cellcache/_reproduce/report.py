"""One HTML page with every finding."""

import base64
from collections.abc import Callable
from html import escape
from pathlib import Path

from cellcache._files.writers import write_bytes
from cellcache._plots import rendered
from cellcache._reproduce import best_response, chapter, delay, geographic, joint
from cellcache._reproduce.findings import Finding, PaperClaim, summary_of

_STYLE = """
body { max-width: 1000px; margin: 2em auto; padding: 0 1em; font: 16px/1.45 system-ui, sans-serif; color: #1b2430; }
img { max-width: 100%; max-height: 380px; } table { width: 100%; border-collapse: collapse; }
td, th { padding: .4em .6em; border-bottom: 1px solid #dde1e6; text-align: left; vertical-align: top; }
td:first-child { width: 42%; } td:last-child { width: 8em; font-weight: 600; } h2 { margin-top: 2em; }
.holds { color: #14805a; } .fails { color: #c92f3c; }
"""


def write_report(path: Path, quick: bool, progress: Callable[[str], None]) -> list[PaperClaim]:
    claims, sections = [], []
    for paper in (best_response, geographic, chapter, joint, delay):
        sections.append(f"<h2>{escape(paper.__doc__ or '')}</h2>")
        for finding in paper.findings(quick):
            progress(finding.title)
            claims += finding.claims
            sections.append(_section(finding))
    summary = summary_of(claims)
    summary += " This is the quick mode, with fewer runs and requests." * quick
    head = '<!doctype html><html lang="en"><meta charset="utf-8">'
    head += f"<title>cellcache: five papers, run again</title><style>{_STYLE}</style>"
    write_bytes(path, f"{head}<h1>Five papers, run again</h1><p>{summary}</p>{''.join(sections)}</html>".encode())
    return claims


def _section(finding: Finding) -> str:
    styles = {"holds": "holds", "does not hold": "fails"}
    rows = "".join(
        f"<tr><td>{escape(c.theirs)}</td><td>{escape(c.ours)}</td>"
        f'<td class="{styles.get(c.verdict, "untested")}">{escape(c.verdict)}</td></tr>'
        for c in finding.claims
    )
    image, title = base64.b64encode(rendered(finding.figure, "png")).decode(), escape(finding.title)
    return (
        f'<h3>{title}</h3><p>{escape(finding.setting)}</p><img alt="{title}" src="data:image/png;base64,{image}">'
        f"<table><tr><th>The paper</th><th>Our figure</th><th>Verdict</th></tr>{rows}</table>"
    )
