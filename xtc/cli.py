"""The `xtc` command."""

import json
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

import xtc
from xtc.engine.connection import connected
from xtc.evaluation import PATTERNS
from xtc.io.output import Output
from xtc.io.zarr_stores import open_store
from xtc.options import Keywords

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
    method: Annotated[
        str, typer.Option(help="A method's name, or the choice in a report's JSON.")
    ] = "auto",
    interval: Annotated[
        float | None, typer.Option(help="Add bounds that cover this share.")
    ] = None,
    max_iter: Annotated[int | None, typer.Option(help="The iteration limit.")] = None,
    tol: Annotated[
        float | None, typer.Option(help="Stop at this relative change; 0 runs to the limit.")
    ] = None,
    memory: Annotated[str | None, typer.Option(help="A budget, such as 2GB.")] = None,
    scratch: Annotated[str | None, typer.Option(help="A directory for what does not fit.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Run on this many local worker processes.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan and stop.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace OUT.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Fill the gaps in IN, write the result to OUT, and print the report."""
    keywords: Keywords = {
        "method": method,
        "interval": interval,
        "max_iter": max_iter,
        "tol": tol,
        "memory": memory,
        "scratch": scratch,
        "store": output,
        "overwrite": overwrite,
    }
    accessor = open_store(source).dalrtc
    try:
        with connected(workers, scheduler):
            if dry_run:
                return print(accessor.plan(var or None, **keywords))
            reports = accessor.complete(var or None, **keywords).dalrtc.report
    except KeyboardInterrupt as stop:
        print("Interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        raise typer.Exit(130) from None
    print(json.dumps(reports.to_dict()) if as_json else reports._describe(with_warnings=False))


@app.command()
def evaluate(
    source: Annotated[str, typer.Argument(metavar="IN", help="A Zarr store.")],
    var: Annotated[str | None, typer.Option(help="The variable, if there are several.")] = None,
    method: Annotated[
        list[str] | None, typer.Option(help="A method; repeat for more. Default: auto and dalrtc.")
    ] = None,
    hide: Annotated[
        str, typer.Option(help="gaps, scattered, slices, or a Zarr store that holds one mask.")
    ] = "gaps",
    share: Annotated[float, typer.Option(help="The share of the observed cells to hide.")] = 0.1,
    dim: Annotated[str | None, typer.Option(help="The dim for --hide slices.")] = None,
    seed: Annotated[int, typer.Option(help="Seeds the hiding and the methods.")] = 0,
    save_mask: Annotated[
        str | None, typer.Option(help="Write the hidden cells to this store.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that store.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the table as JSON.")] = False,
) -> None:
    """Hide some cells of IN, fill them with each method, and print the errors."""
    dataset, mask = open_store(source), hide if hide in PATTERNS else _only_variable(hide)
    output = None if save_mask is None else Output(save_mask, overwrite, dataset, mask)
    found = xtc.evaluate(
        dataset,
        method or ("auto", "dalrtc"),
        hide=mask,
        share=share,
        dim=dim,
        variable=var,
        seed=seed,
    )
    if output:
        with output.claimed():
            output.write(found.hidden.to_dataset())
    print(
        found.table.reset_index().to_json(orient="records", double_precision=15)
        if as_json
        else found
    )


def _only_variable(store: str) -> object:
    if not Path(store).exists():
        raise xtc.XtcError(f"--hide {store} is not one of {', '.join(PATTERNS)}, nor a store.")
    masks = list(open_store(store).data_vars.values())
    if len(masks) != 1:
        raise xtc.XtcError(f"{store} holds {len(masks)} variables. Give a store with one mask.")
    return masks[0]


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
