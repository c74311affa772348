"""report.html: one file with no script and no link to anything outside it."""

from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path

from proxmesh import __version__
from proxmesh.errors import InputError
from proxmesh.files.atomic import replace_together
from proxmesh.records import folder
from proxmesh.report.saved_run import SavedRun, read_run
from proxmesh.report.sections import Section, headline, sections
from proxmesh.report.style import PHONE_INCHES, render, styled

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NARROW_SCREEN = "screen and (max-width: 48rem)"  # As in page.css.


def write_report(out: Path, kinds: Sequence[str] = (), home: Path | None = None) -> list[Path]:
    """Write the page, and each figure as a file of each of `kinds`, into `home` or else the run's own folder.

    Returns their paths, the page first.
    """
    run = read_run(out)
    home = home or run.out
    with styled(PHONE_INCHES):
        narrow = {part.name: _picture(part) for part in sections(run) if part.figure is not None}
    with styled():
        parts = sections(run)
        written = {folder.REPORT: _page(run, parts, narrow).encode(errors="replace")}
        for part in parts:
            if part.figure is not None:
                for kind in kinds:
                    written[folder.figure_file(part.name, kind)] = render(part.figure, kind, folder.SIGNATURE)
    paths = [home / name for name in written]
    for path in paths:
        if path.exists() and not folder.is_report(path):
            raise InputError(f"{path} was not written by proxmesh and is in the way; move it, and run this again")
    with folder.writing(home):
        home.mkdir(parents=True, exist_ok=True)
        replace_together(home, written)
    return paths


def _page(run: SavedRun, parts: Sequence[Section], narrow: Mapping[str, str]) -> str:
    """`narrow` holds each section's picture as drawn for a phone."""
    result, title = run.result, escape(run.logs.title if run.logs else run.out.resolve().name)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="{folder.SIGNATURE}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}: proxmesh report</title>
<style>{(files("proxmesh.report") / "page.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<header>
<small>proxmesh {__version__} report</small>
<h1>{title}</h1>
<p class="status" data-status="{escape(result.status)}"><b>{escape(result.status)}</b> {escape(result.message)}</p>
{_facts((name, value, "") for name, value in headline(run).items())}
{_paragraph(run.remarks)}
</header>
{"".join(_section(part, narrow) for part in parts)}
</body>
</html>
"""


def _picture(section: Section) -> str:
    assert section.figure is not None
    return "data:image/svg+xml;base64," + b64encode(render(section.figure, "svg")).decode()


def _section(section: Section, narrow: Mapping[str, str]) -> str:
    body = [f'<section id="{section.name}">', f"<h2>{escape(section.title)}</h2>", _paragraph(section.sentences)]
    if section.quantities:
        body.append(_facts(section.quantities))
    if section.figure is not None:
        body += [
            f'<picture><source media="{_NARROW_SCREEN}" srcset="{narrow[section.name]}">',
            f'<img alt="{escape(section.title)}" src="{_picture(section)}"></picture>',
        ]
    if section.table:
        header, *rows = section.table
        cells = "\n".join(_row("td", row) for row in rows)
        body.append(
            f'<div class="table"><table><thead>{_row("th", header)}</thead><tbody>{cells}</tbody></table></div>'
        )
    return "\n".join([*body, "</section>\n"])


def _facts(quantities: Iterable[tuple[str, str, str]]) -> str:
    items = (
        f"<div><dt>{escape(name)}</dt><dd>{escape(value)} <small>{escape(unit)}</small></dd></div>"
        for name, value, unit in quantities
    )
    return f"<dl>{''.join(items)}</dl>"


def _paragraph(sentences: Sequence[str]) -> str:
    return f"<p>{escape(' '.join(sentences))}</p>" if sentences else ""


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
