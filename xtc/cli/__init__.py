"""The `xtc` command's grammar. Each command hands its flags to `commands`, which does the work.

Only xarray is imported until then, so that `--help` and a bad flag answer at once.
"""

import codecs
import gc
import importlib
import io
import shutil
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import typer

import xtc
from xtc.cli import flags
from xtc.cli.connection import check_workers
from xtc.errors import XtcError, printable, wrapped
from xtc.pipeline.checks import checked

LOOKALIKES = {"×": "x", "…": "..."}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _tell(label: str, message: object) -> None:
    """On one line for a log, and wrapped between words for a terminal."""
    text, width = printable(message), shutil.get_terminal_size().columns
    print(wrapped(text, label, width) if sys.stderr.isatty() else label + text, file=sys.stderr)


def _run(command: str, given: dict[str, Any]) -> None:
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: _tell("warning: ", text)
        try:
            checked(given | {"bounds": (given.get("least"), given.get("most"))})
            check_workers(given.get("workers"), given.get("scheduler"))
            getattr(importlib.import_module("xtc.cli.commands"), command)(SimpleNamespace(**given))
        except XtcError as error:
            _tell("error: ", " ".join(str(error).split("\n")))
            raise typer.Exit(1) from None
        except KeyboardInterrupt as stop:
            print("Interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
            raise typer.Exit(130) from None


def _print_version(asked: bool) -> None:
    if asked:
        print(f"xtc {xtc.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Fill the gaps in labelled N-dimensional data."""


@app.command()
def complete(
    source: flags.Source,
    output: Annotated[
        str,
        typer.Argument(
            metavar="OUT", help="What to write. Its suffix is its format; Zarr by default."
        ),
    ],
    variables: flags.Variables = None,
    method: flags.Method = "auto",
    effort: flags.Effort = "normal",
    missing: flags.Missing = None,
    mask: flags.Mask = None,
    domain: flags.Domain = "auto",
    max_gap: flags.MaxGap = None,
    alphabet: flags.Alphabet = "auto",
    classes: flags.Classes = False,
    least: flags.Least = None,
    most: flags.Most = None,
    circular: flags.Circular = None,
    covariates: flags.Covariates = None,
    periodic: flags.Periodic = None,
    interval: flags.Interval = None,
    samples: flags.Samples = None,
    dims: flags.Dims = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_format: flags.DateFormat = None,
    step: flags.Step = None,
    max_iter: flags.MaxIter = None,
    tol: flags.Tol = None,
    memory: flags.Memory = None,
    scratch: flags.Scratch = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    dry_run: flags.DryRun = False,
    seed: flags.Seed = 0,
    overwrite: flags.Overwrite = False,
    update: flags.Update = False,
    as_json: flags.Json = False,
) -> None:
    """Fill the gaps in IN, write the result to OUT, and print the report."""
    _run("complete", locals())


@app.command()
def inspect(
    source: flags.Source,
    variables: flags.Variables = None,
    method: flags.Method = "auto",
    effort: flags.Effort = "normal",
    missing: flags.Missing = None,
    mask: flags.Mask = None,
    domain: flags.Domain = "auto",
    max_gap: flags.MaxGap = None,
    alphabet: flags.Alphabet = "auto",
    classes: flags.Classes = False,
    dims: flags.Dims = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_format: flags.DateFormat = None,
    step: flags.Step = None,
    memory: flags.Memory = None,
    scratch: flags.Scratch = None,
    as_json: flags.Json = False,
) -> None:
    """Describe each variable of IN: its range, gaps, alphabet, domain and plan."""
    _run("inspect", locals())


@app.command()
def plot(
    source: Annotated[str, typer.Argument(metavar="OUT", help="A result of xtc complete.")],
    picture: Annotated[
        Path | None,
        typer.Argument(
            metavar="[PICTURE]", help="A .png, .pdf or .svg. By default OUT's name with -plot.png."
        ),
    ] = None,
    variable: flags.Variable = None,
    sel: Annotated[
        list[str] | None,
        typer.Option(metavar="DIM=LABEL", help="Choose by the nearest label; repeat for more."),
    ] = None,
    isel: Annotated[
        list[str] | None, typer.Option(metavar="DIM=N", help="Choose by position.")
    ] = None,
    gappy: Annotated[
        str | None,
        typer.Option("--input", metavar="IN", help="The input, if OUT's format keeps no mask."),
    ] = None,
    missing: flags.Missing = None,
    mask: flags.Mask = None,
    dims: flags.Dims = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Draw a slice or a series of a result: gappy, filled, sampled and uncertain."""
    _run("plot", locals())


@app.command()
def evaluate(
    source: flags.Source,
    variable: flags.Variable = None,
    methods: Annotated[
        list[str] | None,
        typer.Option("--method", metavar="NAME", help="Repeat for more. Default: auto and dalrtc."),
    ] = None,
    effort: flags.Effort = "normal",
    hide: Annotated[
        str, typer.Option(metavar="PATTERN", help="gaps, scattered, slices, or a saved mask.")
    ] = "gaps",
    share: Annotated[
        float, typer.Option(metavar="P", help="The share of the observed cells to hide.")
    ] = 0.1,
    dim: Annotated[
        str | None, typer.Option(metavar="NAME", help="The dim for --hide slices.")
    ] = None,
    save_mask: Annotated[
        str | None, typer.Option(metavar="STORE", help="Write the hidden cells to this Zarr store.")
    ] = None,
    picture: Annotated[
        Path | None,
        typer.Option("--plot", metavar="PICTURE", help="Draw the scores to a .png, .pdf or .svg."),
    ] = None,
    missing: flags.Missing = None,
    mask: flags.Mask = None,
    domain: flags.Domain = "auto",
    alphabet: flags.Alphabet = "auto",
    classes: flags.Classes = False,
    circular: flags.Circular = None,
    covariates: flags.Covariates = None,
    periodic: flags.Periodic = None,
    dims: flags.Dims = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    date_format: flags.DateFormat = None,
    seed: flags.Seed = 0,
    overwrite: flags.Overwrite = False,
    as_json: flags.Json = False,
) -> None:
    """Hide some cells of IN, fill them with each method, and print the errors."""
    _run("evaluate", locals())


@app.command()
def demo(
    directory: Annotated[Path, typer.Argument(help="Where to write.")] = Path("xtc-demo"),
    overwrite: flags.Overwrite = False,
) -> None:
    """Hide cloud-shaped patches of real sea temperatures, fill them, and draw the result."""
    _run("demo", locals())


def _in_ascii(error: Any) -> tuple[str, int]:
    """For characters that the terminal's code page lacks."""
    text = error.object[error.start : error.end]
    return "".join(LOOKALIKES.get(each, ascii(each)[1:-1]) for each in text), error.end


def main() -> None:
    codecs.register_error("xtc", _in_ascii)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="xtc")
    gc.freeze()  # what has been imported need not be searched for garbage, now or at the exit
    app(prog_name="xtc")
