"""The manual's examples show what they print: a `text` block right after a `python` block holds that block's output.

`python -m scripts.lib.manual.examples docs/PAGE.md` runs a page, and writes the outputs that are missing or outdated.
"""

import io
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
NUMBER = r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?"
FIGURE = rf"{NUMBER}(?: ± {NUMBER})?"


class Example(NamedTuple):
    """One block of code with its fences, the output that the page shows for it, and the output that it gave."""

    code: str
    shown: str
    printed: str


def run(page: Path) -> Iterator[Example]:
    """Run a page's examples in turn, as one program, in the current folder."""
    names: dict[str, Any] = {}
    for fenced, code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        with redirect_stdout(io.StringIO()) as output:
            exec(compile(code, page.name, "exec"), names)
        yield Example(fenced, shown, output.getvalue())


def matches(shown: str, printed: str) -> bool:
    """Whether an output has the words that are shown, and the same figures. Three dots stand for any text.

    >>> matches("mean 0.42 in ... s", "mean 0.43 in 12 s"), matches("mean 0.42", "mean 0.44")
    (True, False)
    >>> matches("0.420 ± 0.004", "0.427 ± 0.003"), matches("0.420 ± 0.004", "0.44 ± 0.003")
    (True, False)
    """
    pieces = re.split(f"({FIGURE})", " ".join(shown.split()).replace("...", "…"))
    words = (re.escape(piece).replace(r"\ ", " ").replace(" ", " ?").replace("…", ".*?") for piece in pieces[::2])
    found = re.fullmatch(f" ?({FIGURE}) ?".join(words), " ".join(printed.split()))
    return found is not None and all(map(_is_near, pieces[1::2], found.groups()))


def _is_near(shown: str, printed: str) -> bool:
    """Equal if whole, within twice their margins if they have any, and else within one unit of the last digit shown."""
    (first, *margin), (second, *other_margin) = (map(Decimal, text.split(" ± ")) for text in (shown, printed))
    last_digit = 0 if shown.lstrip("-").isdecimal() else Decimal(1).scaleb(int(first.as_tuple().exponent))
    return abs(first - second) <= max(last_digit, 2 * sum(margin + other_margin))


def update(page: Path) -> None:
    """Write each example's output under it, unless what is there still matches."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        examples = iter(list(run(page)))

    def with_output(_: re.Match[str]) -> str:
        code, shown, printed = next(examples)
        output = shown if matches(shown, printed) else printed
        return f"{code}\n```text\n{output}```\n" if output else code

    page.write_text(EXAMPLE.sub(with_output, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        update(Path(name).absolute())
