"""What a notebook shows: the summary, with the full table folded beneath it."""

from functools import singledispatch
from typing import Any

from hetsim.campaign.results import Campaign
from hetsim.compare.comparison import Comparison
from hetsim.compare.validation import Validation
from hetsim.core.results.result import Result
from hetsim.passage.result import Passage
from hetsim.report.pages.templating import render
from hetsim.report.summary.compose import Summary, summarise
from hetsim.report.tables import full as tables


@singledispatch
def html(decision: Any) -> str:
    """The HTML of a result of any type. One that is not listed below gives its own sentence, caveat and plot."""
    return render("notebook.html", summary=Summary().add(decision), full=None)


@html.register
def result_html(result: Result) -> str:
    return comparison_html(Comparison({result.method: result}))


@html.register
def passage_html(passage: Passage) -> str:
    return result_html(passage.result)


@html.register
def comparison_html(point: Comparison) -> str:
    return render("notebook.html", summary=summarise(point), full=tables.comparison_table(point))


@html.register
def campaign_html(campaign: Campaign) -> str:
    full = tables.comparison_table(campaign[0]) if len(campaign) == 1 else tables.overview_table(campaign)
    return render("notebook.html", summary=summarise(campaign), full=full)


@html.register
def validation_html(validation: Validation) -> str:
    verdict, table = validation.summary(), tables.validation_table(validation)
    table.notes = [note for note in table.notes if note != verdict]
    summary = Summary(sentences=[verdict], tables=[table])
    return render("notebook.html", summary=summary, full=None)
