"""The `xtc` command."""

import json
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

import xtc
from xtc.io.zarr_input import open_store

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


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
    source: Annotated[str, typer.Argument(metavar="IN", help="The Zarr store with gaps.")],
    output: Annotated[str, typer.Argument(metavar="OUT", help="The Zarr store to write.")],
    var: Annotated[
        list[str] | None,
        typer.Option(help="A variable to complete; repeat for more. Default: all with gaps."),
    ] = None,
    method: Annotated[str, typer.Option(help="The method's name.")] = "auto",
    max_iter: Annotated[int | None, typer.Option(help="The iteration limit.")] = None,
    tol: Annotated[
        float | None, typer.Option(help="Stop at this relative change; 0 runs to the limit.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace OUT.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Fill the gaps in IN, write the result to OUT, and print the report."""
    result = xtc.complete(
        open_store(source),
        variables=var or None,
        method=method,
        max_iter=max_iter,
        tol=tol,
        store=output,
        overwrite=overwrite,
    )
    reports = result.dalrtc.report
    print(json.dumps(reports.to_dict()) if as_json else reports._describe(with_warnings=False))


@app.command()
def demo(
    directory: Annotated[Path, typer.Argument(help="Where to write.")] = Path("xtc-demo"),
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an earlier demo's files.")
    ] = False,
) -> None:
    """Hide cloud-shaped patches of real sea temperatures, fill them, and draw the result."""
    try:
        from xtc.demo import run
    except ModuleNotFoundError as error:
        raise xtc.XtcError(
            f"the demo needs {error.name}. In xtc's source folder, run: pip install '.[demo]'"
        ) from error
    run(directory, overwrite)


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
    try:
        app(prog_name="xtc")
    except xtc.XtcError as error:
        sys.exit(f"error: {error}")
