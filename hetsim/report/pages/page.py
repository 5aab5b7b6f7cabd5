"""The HTML report: one file with no script, which opens on the answer and folds the rest away."""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hetsim.campaign.results import Campaign
from hetsim.campaign.validation import validate
from hetsim.compare.validation import NothingToValidateError
from hetsim.report.pages import pictures
from hetsim.report.pages.pictures import Picture
from hetsim.report.pages.templating import render
from hetsim.report.summary.compose import Summary, summarise
from hetsim.report.sweep_keys import SweepKeys
from hetsim.report.tables import full as tables
from hetsim.report.tables.full import Table
from hetsim.support.errors import InputError

SIGNATURE = b'<meta name="generator" content="hetsim">'
DETAILED_POINTS = 24
"""Each point of a sweep adds a picture, which takes 50 kB and a fifth of a second. Later ones are in the overview."""
MAX_STUDY_LENGTH = 20_000
"""A study that came as a dictionary may hold long vectors, which nobody reads on a page."""


class PointSection(NamedTuple):
    """One point of a sweep, folded away under its `name`."""

    name: str
    table: Table
    pictures: list[Picture]


def write_report(campaign: Campaign, path: Path, title: str, tolerance: str, highlight: Sequence[str] = ()) -> None:
    """Write the report. It replaces an earlier report, but no other file."""
    try:
        if path.exists():
            with path.open("rb") as old:
                if SIGNATURE not in old.read(io.DEFAULT_BUFFER_SIZE):
                    raise InputError(f"{path} exists and is not a hetsim report: choose another output.")
        path.write_text(report_html(campaign, title, tolerance, highlight), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another output.") from None


def report_html(campaign: Campaign, title: str, tolerance: str, highlight: Sequence[str] = ()) -> str:
    """The report's text. `title` serves if the study has none, and `highlight` names the observables to put first."""
    summary = summarise(campaign, highlight=highlight, tolerance=tolerance)
    problems = [problem for point in campaign.in_brief() for problem in tables.problems(point)]
    if len(campaign) == 1:
        full, points = tables.comparison_table(campaign[0]), []
        groups = pictures.of_point(campaign[0], summary.quantities, tolerance)
    else:
        full, points = tables.overview_table(campaign), _point_sections(campaign, summary)
        groups = pictures.of_sweep(campaign, summary)
    return render(
        "report.html",
        title=summary.title or title,
        summary=summary,
        main_picture=pictures.main(summary),
        picture_groups={name: group for name, group in groups.items() if group},
        full=full,
        points=points,
        undetailed_points=max(len(campaign) - DETAILED_POINTS, 0),
        checks=_checks(campaign, tolerance),
        tolerance=tolerance,
        problems=problems[: tables.MAX_LINES],
        unlisted_problems=max(len(problems) - tables.MAX_LINES, 0),
        campaign=campaign,
        study=campaign.text or json.dumps(campaign.study, indent=1)[:MAX_STUDY_LENGTH],
    )


def _point_sections(campaign: Campaign, summary: Summary) -> list[PointSection]:
    keys = SweepKeys(campaign.parameters)
    sections = []
    for index in range(min(len(campaign), DETAILED_POINTS)):
        point = campaign[index]
        if point or point.failed or point.pending:
            name = f"Point {index}: {keys.setting(index)}"
            drawn = pictures.of_swept_point(point, summary.quantities)
            sections.append(PointSection(name, tables.comparison_table(point), drawn))
    return sections


def _checks(campaign: Campaign, tolerance: str) -> Table | None:
    try:
        return tables.validation_table(validate(campaign, tolerance))
    except NothingToValidateError:
        return None
