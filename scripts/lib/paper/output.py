"""Running the shipped studies, and writing tables and figures."""

import sys
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from itertools import count
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import hetsim


def shipped(name: str) -> dict[str, Any]:
    return tomllib.loads((files("hetsim") / "examples" / f"{name}.toml").read_text("utf-8"))


class Output:
    def __init__(self, folder: Path, studies: Path, quick: bool) -> None:
        self.folder, self.studies, self.quick = folder, studies, quick
        self.numbers, self.wrong = count(), list[str]()
        command = "scripts/reproduce_paper" + " --quick" * quick
        self.lines = ["# The paper's tables", "", f"Written by `{command}`. The paper's numbers are in brackets.", ""]
        folder.mkdir(parents=True, exist_ok=True)

    def run(self, study: dict[str, Any], **options: Any) -> hetsim.Campaign:
        """A quick run simulates a thirtieth as long."""
        if self.quick and "duration" in study.get("simulation", {}):
            study = {**study, "simulation": {**study["simulation"], "duration": study["simulation"]["duration"] / 30}}
        campaign = hetsim.run(study, self.studies / f"{next(self.numbers)}.h5", **options)
        self.expect(not campaign.failures, f"a method failed in the study of {study['model']}")
        return campaign

    def table(self, title: str, caption: str, header: list[str], rows: Iterable[list[Any]]) -> None:
        cells = [header, ["---"] * len(header), *rows]
        text = [f"## {title}", "", caption, "", *(f"| {' | '.join(map(str, row))} |" for row in cells), ""]
        self.lines += text
        print("\n".join(text), flush=True)

    @contextmanager
    def figure(self, name: str, rows: int, columns: int, **options: Any) -> Iterator[list[Any]]:
        """Yields the panels. They share one legend, and only the first column its y label."""
        figure = Figure((11 if columns > 1 else 6.4, 3.1 * rows if columns > 2 else 4 * rows), layout="constrained")
        panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
        yield panels
        legend = panels[0].get_legend()
        names = [text.get_text() for text in legend.get_texts()]
        figure.legend(legend.legend_handles, names, loc="outside lower center", ncols=len(names), frameon=False)
        for index, panel in enumerate(panels):
            panel.get_legend().remove()
            if index % columns:
                panel.set_ylabel("")
        figure.savefig(self.folder / f"{name}.png", dpi=100)

    def expect(self, holds: bool, otherwise: str) -> None:
        if not holds:
            self.wrong.append(otherwise)

    def finish(self) -> None:
        (self.folder / "tables.md").write_text("\n".join(self.lines), "utf-8")
        print(f"The tables and figures are in {self.folder}.")
        if self.wrong:
            sys.exit("But " + "; ".join(self.wrong) + ".")


def error(point: hetsim.Comparison, method: str) -> float:
    found = point.error(method)
    assert found is not None
    return found.value


def took(seconds: float) -> str:
    return f"{1000 * seconds:.0f} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
