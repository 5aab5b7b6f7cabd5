"""The pages that were asked for in a web server's common or combined log."""

import re
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from hetsim.inputs.files import text
from hetsim.inputs.files.text import Line
from hetsim.inputs.summaries import counted, if_any
from hetsim.inputs.tables.layout import BLOCK_ROWS, ENOUGH, Layout
from hetsim.inputs.tables.table import without_last
from hetsim.support.errors import HetsimWarning, InputError

_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
_LINE = re.compile(
    r'(?P<who>[^\["]*+(?:\[[\da-f:]++\][^\["]*+)*+)\[[^\]]++\] '
    r'"(?:[A-Z]++ (?P<path>.+?)(?: HTTP/[\d.]++)?|.*?)" (?:\d{3}|-)(?: \S++|$)'
    rf"(?: {_QUOTED} {_QUOTED})?(?P<more>.*+)"
)
_HOST = re.compile(r"(?:[a-z\d-]++\.)++[a-z]{2,}+(?::\d++)?")
_ADDRESS = re.compile(r"[\d.]++(?::\d++)?|[\da-f\[\]]*+:[\da-f:.\[\]]*+|-|unknown")
_USUAL_PORT = re.compile(r":(?:80|443)$")


def is_log(path: Path, layout: Layout) -> bool:
    lines = [line for line in text.first_lines(path)[layout.skip :] if line.strip() and not line.startswith("#")]
    return any(map(_LINE.match, lines[:ENOUGH]))  # the very first may be cut short


class AccessLog:
    """One pass over a log. A page is its site, if the log names one, followed by its path."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path = path
        self.layout = layout
        self.sites: set[str] = set()
        self.pathless = 0
        self.cut_off = False

    def __iter__(self) -> Iterator[list[str]]:
        pages, unreadable = [], None
        for line in without_last(self._lines(), self.layout.skip_last):
            if unreadable is not None:  # only the last line may be cut off
                raise InputError(
                    f"{self.path}, line {unreadable}: this is not a line of a web server's log. Remove it, or set skip."
                )
            if (match := _LINE.match(line.text)) is None:
                unreadable = line.number
            elif match["path"] is None:
                self.pathless += 1
            else:
                site = _site_before_date(match["who"]) or (match["more"] and _site_at_end(match["more"]))
                self.sites.add(site)
                pages.append(site + match["path"])
            if len(pages) == BLOCK_ROWS:
                yield pages
                pages = []
        yield pages
        if unreadable is not None:
            self.cut_off = True
            warnings.warn(
                f"{self.path}, line {unreadable}: the last line is cut off, and was left out.", HetsimWarning, 2
            )

    def _lines(self) -> Iterator[Line]:
        for chunk in text.chunks(self.path, self.layout.encoding, streamed=True):
            for line in chunk.numbered():
                if line.number > self.layout.skip and line.text.strip() and not line.text.startswith("#"):
                    yield line

    @property
    def only_site(self) -> str:
        """The site of every page, or "" if there are several."""
        return next(iter(self.sites)) if len(self.sites) == 1 else ""

    @property
    def about(self) -> list[str]:
        return ["the paths in a web server's log" + f" of {counted(len(self.sites), 'site')}" * (len(self.sites) > 1)]

    @property
    def passed_over(self) -> list[str]:
        others = self.layout.skip + self.layout.skip_last + self.cut_off
        return if_any(self.pathless, "request", "with no path skipped") + if_any(others, "other line", "skipped")


@lru_cache(maxsize=65_536)
def _site_before_date(who: str) -> str:
    """The site among the fields `[site] client, proxy, ... identity user`, or "".

    Apache's vhost_combined puts the site first, and lighttpd puts it in place of the identity.
    """
    *hosts, identity, _ = ["", "", *re.sub(r", ?", ",", who.lower()).split()]
    hosts = [host for host in hosts if host]
    if len(hosts) > 1:
        first = hosts[0]
        is_client = "," in first or (_ADDRESS.fullmatch(first) and not _USUAL_PORT.search(first))
        if not is_client and (len(hosts) == 2 or _HOST.fullmatch(first)):
            return _USUAL_PORT.sub("", first)
    return _USUAL_PORT.sub("", identity) if _HOST.fullmatch(identity) else ""


def _site_at_end(more: str) -> str:
    """The site among the fields that nginx is often set to add, or "". Forwarded addresses there are numbers."""
    for field in more.lower().replace('"', " ").split():
        key, _, host = field.rpartition("=")
        if key in ("", "host", "vhost", "sn") and _HOST.fullmatch(host):
            return _USUAL_PORT.sub("", host)
    return ""
