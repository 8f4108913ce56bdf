"""What each command does."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import xarray as xr

from xtc.api import evaluation
from xtc.cli import inputs
from xtc.cli.connection import connected
from xtc.errors import XtcError, about, optional, printable, warn
from xtc.io import formats
from xtc.io.chunks import all_chunked
from xtc.io.output import Output
from xtc.labels.choosing import completed_variable, rules_for, with_masks_from
from xtc.labels.examination import examine
from xtc.labels.gaps import mask_name
from xtc.labels.report import qualified, read_reports
from xtc.pipeline.containers import InGroups
from xtc.pipeline.options import Options
from xtc.pipeline.plan import plans_by_name
from xtc.pipeline.run import run
from xtc.pipeline.update import APPENDED
from xtc.view import inspection
from xtc.view.progress import progress_bar


def complete(flags: SimpleNamespace) -> None:
    source = inputs.read(flags.source, flags)
    options = Options(store=flags.output, **inputs.keywords(source, flags))
    names = inputs.chosen(source, flags)
    variables = inputs.listed(source, names, options)
    asked = bool(options.interval), bool(options.samples), options.update
    request = formats.Request(Path(flags.output), variables, *asked)
    writer = formats.writer(flags.output, source, request)
    is_lazy = flags.workers or flags.scheduler or flags.memory
    data = InGroups(all_chunked(source.groups) if is_lazy else source.groups, names)
    with connected(flags.workers, flags.scheduler):
        if flags.dry_run:
            _tell_how_it_was_read(source, flags)
            return print(plans_by_name(data, options))
        reports = read_reports(result := run(data, options, progress_bar, writer))
    _tell_how_it_was_read(source, flags)
    if not flags.as_json and all(group.encoding.get(APPENDED) == 0 for group in result.values()):
        return print(f"{printable(flags.output)} is up to date.")
    print(json.dumps(reports.to_dict()) if flags.as_json else reports.summary(with_warnings=False))
    if not any(report.filled + report.left_empty for report in reports.values()):
        hint = (
            "no gaps were found. If a value or a mask marks them, name it with --missing or --mask."
        )
        if source.format == "geotiff" and source.details["profile"]["nodata"] is None:
            warn(f"the raster has no nodata value, and {hint}")
        elif not flags.as_json:
            print(hint[0].upper() + hint[1:])


def _tell_how_it_was_read(source: formats.Source, flags: SimpleNamespace) -> None:
    for notice in source.details.get("notices", ()):
        print(printable(notice), file=sys.stderr if flags.as_json else sys.stdout)


def inspect(flags: SimpleNamespace) -> None:
    source = inputs.read(flags.source, flags)
    options, found = Options(**inputs.keywords(source, flags)), {}
    variables = inputs.listed(source, inputs.chosen(source, flags), options)
    for path, name in variables:
        dataset = source.groups[path]
        with about(name, "inspect"):
            found[qualified(path, name)] = inspection.facts(
                dataset[name], rules_for(dataset, name, with_masks_from(dataset, options))
            )
    _tell_how_it_was_read(source, flags)
    if flags.as_json:
        return print(json.dumps(found))
    print("\n\n".join(inspection.described(str(name), facts) for name, facts in found.items()))
    every = (qualified(path, name) for path, dataset in source.groups.items() for name in dataset)
    if others := [repr(name) for name in every if name not in found]:
        print(f"\nPassed through as they are: {', '.join(others)}")


def _picture_output(picture: Path, flags: SimpleNamespace, *read: str | None) -> Output:
    optional("matplotlib", "plotting", "plot").use("agg")
    if picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise XtcError(f"{picture} is not a .png, .pdf or .svg file. Give one.")
    sources = [Path(name) for name in (flags.source, flags.mask, *read) if name]
    return Output(picture, flags.overwrite, sources, is_file=True)


def _save(figure: Any, output: Output) -> None:
    with output.claimed():
        output.save(lambda path: figure.savefig(path, dpi=110))


def plot(flags: SimpleNamespace) -> None:
    picture = flags.picture or Path(f"{Path(flags.source).stem}-plot.png")
    output = _picture_output(picture, flags, flags.gappy)
    source = inputs.read(flags.source, flags)
    path, _, name = (flags.variable or "").strip("/").rpartition("/")
    groups = (
        [path]
        if path
        else [path for path in source.groups if read_reports({path: source.groups[path]})]
    )
    dataset = source.groups.get(next(iter(groups), ""), xr.Dataset())
    if len(groups) > 1:
        raise XtcError(
            f"Choose one of {', '.join(map(repr, read_reports(source.groups)))} with --var."
        )
    array = completed_variable(dataset, name or None)
    if flags.gappy:
        array = array.assign_coords({mask_name(array.name): (array.dims, _observed(flags, array))})
    elif source.format in ("picture", "tiff", "geotiff"):  # whose transparency went with the gaps
        array = array.drop_vars(mask_name(array.name), errors="ignore")
    positions = {
        dim: int(n) if n.lstrip("-").isdigit() else n for dim, n in _pairs(flags.isel).items()
    }
    figure = optional("xtc.view.plot", "plotting", "plot").draw(array, _pairs(flags.sel), positions)
    _save(figure, output)
    print(f"Wrote {picture}")


def _pairs(words: list[str] | None) -> dict[str, str]:
    if strays := [word for word in words or () if "=" not in word]:
        raise XtcError(f"{strays[0]} names no dim. Write it as DIM={strays[0]}.")
    return {dim: label for dim, _, label in (word.partition("=") for word in words or ())}


def _observed(flags: SimpleNamespace, result: xr.DataArray) -> Any:
    source = inputs.read(flags.gappy, SimpleNamespace())
    dataset = source.groups[""]
    alike = [array for array in dataset.values() if array.squeeze().shape == result.squeeze().shape]
    if not alike:
        raise XtcError(f"{flags.gappy} has no variable of shape {result.shape}. Check --input.")
    options = with_masks_from(dataset, Options(**inputs.keywords(source, flags)))
    rules = replace(options, domain="all", alphabet=None)
    return examine(alike[0], rules).observed.reshape(result.shape)


def evaluate(flags: SimpleNamespace) -> None:
    source, hide = inputs.read(flags.source, flags), flags.hide
    if hide not in evaluation.PATTERNS:
        if not os.path.exists(hide):
            raise XtcError(
                f"--hide {hide} is not one of {', '.join(evaluation.PATTERNS)}, nor a store."
            )
        hide = inputs.only_variable(hide)
    keywords = inputs.keywords(source, flags)
    del keywords["overwrite"]
    (path, names), *others = inputs.chosen(source, flags).items()
    if others:
        raise XtcError("Several groups hold data. Choose one variable with --var GROUP/NAME.")
    dataset, output = source.groups[path], None
    if flags.save_mask is not None:
        output = Output(flags.save_mask, flags.overwrite, [dataset, hide])
    drawing = flags.picture and _picture_output(flags.picture, flags)
    how = {"hide": hide, "share": flags.share, "dim": flags.dim, "variable": names and names[0]}
    found = evaluation.evaluate(dataset, flags.methods or ("auto", "dalrtc"), **how, **keywords)
    if output:
        with output.claimed():
            output.write({"": found.hidden.to_dataset()})
    if drawing:
        _save(found.plot(), drawing)
    _tell_how_it_was_read(source, flags)
    table = found.table.reset_index()
    print(table.to_json(orient="records", double_precision=15) if flags.as_json else found)


def demo(flags: SimpleNamespace) -> None:
    optional("xtc.cli.demo", "the demo", "demo").run(flags.directory, flags.overwrite)
