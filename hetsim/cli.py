"""The command line. Each command imports what it needs, so that --help is quick."""

import os
import signal
import sys
import threading
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer import Argument, Option

import hetsim
from hetsim.support import examples
from hetsim.support.errors import CaveatWarning, InputError, SolverError

FAILED, BAD_INPUT = 1, 2
KILLED_BY_SIGNAL = 128
"""A shell reports a process that a signal ended as this plus the signal's number."""
SECONDS_TO_SAVE = 0.8
"""After Ctrl-C, a campaign has this long to save itself, so that the command ends within a second."""
STOPPED = "Stopped. Finished work is kept: run the same command again to carry on."

app = typer.Typer(
    help="Markov chains of different, interacting objects: simulation, mean field, refined mean field and exact.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
ResultPath = Annotated[Path, Argument(metavar="OUT.h5", help="A result file.")]
Tolerance = Annotated[str, Option(help="Absolute, as in 0.001, or relative, as in 1%.")]
Full = Annotated[bool, Option("--full", help="Print every observable, caveat and note, in place of the summary.")]
Highlight = Annotated[
    list[str] | None, Option("--observable", help="Put this observable or percentile first. May be repeated.")
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hetsim {hetsim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def run(
    study: Annotated[Path, Argument(metavar="STUDY.toml", help="A study file; see 'hetsim example'.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The result file. By default STUDY.h5, in this folder.")
    ] = None,
    workers: Annotated[int | None, Option(help="Tasks to run at once. By default, one for each processor.")] = None,
    seed: Annotated[int | None, Option(help="Overrides the study's seed.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing result.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="List the points with estimated time, memory and disk.")] = False,
    progress: Annotated[bool | None, Option("--progress/--no-progress", help="By default, on a terminal.")] = None,
    full: Full = False,
) -> None:
    """Run a study, store it and print its answer. Run again, it carries on where it stopped."""
    from hetsim.campaign.running import cluster, runner
    from hetsim.report.pages import terminal
    from hetsim.report.tables import full as tables

    if dry_run:
        terminal.print_table(tables.forecast_table(runner.dry_run(study, seed, workers, _say)))
        return
    said: list[str] = []

    def notify(message: str) -> None:
        said.append(message)
        _say(message)

    with ExitStack() as stack:
        executor = None
        if scheduler is not None:
            executor, threads = stack.enter_context(cluster.dask_executor(scheduler, _say))
            workers = threads if workers is None else workers
        campaign = runner.run(
            study,
            output,
            seed=seed,
            overwrite=overwrite,
            workers=workers,
            executor=executor,
            progress=progress,
            notify=notify,
        )
    path = runner.output_path(study, output)
    if full:
        terminal.print_in_full(campaign)
    else:
        terminal.print_campaign(campaign, path=path, said=said)
    _say(f"Results are in {path}.")
    if campaign.failures:
        raise typer.Exit(FAILED)


@app.command()
def show(
    path: ResultPath,
    as_json: Annotated[bool, Option("--json", help="Print strict JSON.")] = False,
    as_csv: Annotated[bool, Option("--csv", help="Print a tidy CSV.")] = False,
    brief: Annotated[bool, Option("--brief", help="Leave the per-object probabilities out of JSON and CSV.")] = False,
    point: Annotated[int | None, Option(help="Only this point of a sweep, from 0.")] = None,
    full: Full = False,
    observable: Highlight = None,
) -> None:
    """Print the answer of a result, or of what is finished of a running campaign."""
    from hetsim.report.named_percentiles import with_percentiles
    from hetsim.report.pages import terminal
    from hetsim.report.tables import export

    if as_json and as_csv:
        raise InputError("Give --json or --csv, not both.")
    campaign = with_percentiles(hetsim.load(path), observable or ())
    if point is not None and not 0 <= point < len(campaign):
        raise InputError(f"--point {point}: give a number from 0 to {len(campaign) - 1}.")
    if as_json or as_csv:
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")
        write = export.write_json if as_json else export.write_csv
        write(campaign, range(len(campaign)) if point is None else [point], sys.stdout, not brief)
    elif full:
        terminal.print_in_full(campaign, point)
    else:
        terminal.print_campaign(campaign, point, path=path, highlight=observable or ())


@app.command()
def validate(
    path: ResultPath,
    tolerance: Tolerance = "1%",
    method: Annotated[list[str] | None, Option(help="Check this method only. May be repeated.")] = None,
    observable: Annotated[list[str] | None, Option(help="Check this observable only. May be repeated.")] = None,
    confidence: Annotated[float, Option(help="The chance that all intervals hold at once.")] = 0.95,
) -> None:
    """Check each method against the simulation. The exit status is 0 only if every check agrees."""
    from hetsim.report.pages import terminal
    from hetsim.report.tables import full as tables

    validation = hetsim.validate(path, tolerance, confidence=confidence, methods=method, observables=observable)
    terminal.print_table(tables.validation_table(validation))
    if not validation.passed:
        raise typer.Exit(FAILED)


@app.command()
def report(
    path: ResultPath,
    output: Annotated[Path | None, Option("--output", "-o", help="The page. By default OUT.html.")] = None,
    tolerance: Tolerance = "1%",
    observable: Highlight = None,
) -> None:
    """Write one self-contained HTML page: the answer, the verdict and the main plot, with the rest folded beneath."""
    from hetsim.report.named_percentiles import with_percentiles
    from hetsim.report.pages import page

    campaign = with_percentiles(hetsim.load(path), observable or ())
    output = output or path.with_suffix(".html")
    page.write_report(campaign, output, path.stem, tolerance, observable or ())
    _say(f"Wrote {output}.")


@app.command()
def example(name: Annotated[str | None, Argument(help="The example to print.")] = None) -> None:
    """List the example studies, or print one: hetsim example cache > cache.toml"""
    if name is not None:
        print(examples.find(name).read_text("utf-8"), end="")
        return
    groups = {"Studies": examples.listed(examples.FOLDER), "Published models": examples.listed(examples.GALLERY)}
    width = max(len(name) for files in groups.values() for name in files)
    for heading, files in groups.items():
        print(f"{heading}:")
        for listed, path in files.items():
            kind = " (a Python script)" if path.suffix == ".py" else ""
            print(f"  {listed:{width}}  {examples.summary(path)}{kind}")


@app.command(name="compile")
def compile_ahead() -> None:
    """Compile the kernels now, as for a container image or a cluster's shared home. It takes some minutes."""
    from hetsim.campaign.precompiling import compile_kernels
    from hetsim.support import jit, kernel_cache

    folder = kernel_cache.cache_folders(jit.PACKAGE).writable
    if folder is None:
        raise InputError("There is no folder in which to keep the kernels: set NUMBA_CACHE_DIR to a writable one.")
    compile_kernels(lambda kind: _say(f"Compiling for {kind}."))
    _say(f"The kernels are in {folder}.")


def _say(message: object) -> None:
    print(message, file=sys.stderr, flush=True)


class _Signalled(BaseException):
    """Unwinds the main thread, so that a running campaign saves itself."""


def _leave(status: int, message: str = "") -> NoReturn:
    """Exit at once, without waiting for a worker that is inside a long computation."""
    with suppress(OSError, RuntimeError):
        if message:
            _say(message)
        sys.stdout.flush()
    os._exit(status)


def main() -> None:
    """Run the command line. Bad input, a failed solve and a signal each end in one line, with no traceback."""
    signal_status: int | None = None
    farewell = STOPPED if sys.argv[1:2] == ["run"] else ""

    def on_signal(number: int, frame: Any) -> None:
        nonlocal signal_status
        if signal_status is None:  # a second signal must not interrupt the saving that the first began
            signal_status = KILLED_BY_SIGNAL + number
            threading.Timer(SECONDS_TO_SAVE, _leave, (signal_status, farewell)).start()
            raise _Signalled

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, on_signal)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
    warnings.simplefilter("ignore", CaveatWarning)  # the summary gives those that touch what it shows
    try:
        app(prog_name="hetsim")
    except BaseException as error:
        if signal_status is not None:
            _leave(signal_status, farewell)
        if isinstance(error, InputError):
            _leave(BAD_INPUT, f"Error: {error}")
        if isinstance(error, SolverError | OSError):
            _leave(FAILED, f"Error: {error}")
        if isinstance(error, MemoryError):
            _leave(FAILED, "Error: out of memory. Use fewer workers, objects or times.")
        raise
