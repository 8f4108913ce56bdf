"""What `xtc inspect` says of a variable."""

from typing import Any

import dask
import numpy as np
import xarray as xr

from xtc.errors import XtcError, printable
from xtc.labels.examination import examine
from xtc.labels.sorting import in_order
from xtc.labels.variable import GappyVariable
from xtc.pipeline.options import Options
from xtc.pipeline.plan import in_chunks, plan_for
from xtc.system.backings import unwritten_share

MOST_READ_IN_VAIN = 2**28  # cells
LONG = 2  # times the length of a run that chance gives


def facts(array: xr.DataArray, options: Options) -> dict[str, Any]:
    """Plain JSON. A plan that is refused is a fact too."""
    if array.size > MOST_READ_IN_VAIN and (share := unwritten_share(array.variable)) > 0.99:
        raise XtcError(
            f"{share:.2%} of its chunks were never written, and reading all {array.size:,} cells "
            "would take long. Check the store, or open it with xarray and select the part in use."
        )
    array, options, _ = in_order(array, options)
    try:
        plan = plan_for(array, options)
        array, planned = in_chunks(stored := array, plan), str(plan)
    except XtcError as error:
        stored, planned = array, f"  refused       {error}"
    variable = examine(array, options)
    survey, alphabet = variable.survey, variable.alphabet
    chunks = stored.encoding.get("chunks") or stored.encoding.get("chunksizes")
    found: dict[str, Any] = {
        "dims": {str(dim): length for dim, length in array.sizes.items()},
        "dtype": str(array.dtype),
        "stored_as": str(np.dtype(array.encoding.get("dtype", array.dtype))),
        "chunks": chunks and list(map(int, chunks)),
        "blocks": array.chunks and list(map(max, array.chunks)),
        "range": [survey.least, survey.most] if survey.observed else None,
        "units": str(array.attrs.get("units", "")),
        "gaps": variable.gaps,
        "to_fill": variable.to_fill,
        "mean_run": _mean_runs(variable),
        "empty_slices": {
            str(d): int((~s).sum()) for d, s in zip(array.dims, variable.seen, strict=True)
        },
        "alphabet": None,
        "warnings": list(variable.warnings),
        "plan": planned,
    }
    if alphabet:
        least, most = alphabet.symbols.nearest(np.array([-np.inf, np.inf])).tolist()
        size = alphabet.symbols.size
        found["alphabet"] = {
            "size": size,
            "least": least,
            "most": most,
            "ordered": alphabet.ordered,
        }
    try:
        variable.check_values(options.snap)
    except XtcError as error:
        found["warnings"].append(f"it cannot be completed: {error}")
    return found


def _mean_runs(variable: GappyVariable) -> dict[str, float]:
    """The mean length, along each dim, of a run of cells to fill."""
    if not variable.to_fill:
        return {}
    gaps = variable.wanted & ~variable.observed
    lines = [np.moveaxis(gaps, axis, 0) for axis in range(gaps.ndim)]
    runs = dask.compute(*(line[0].sum() + (line[1:] & ~line[:-1]).sum() for line in lines))
    pairs = zip(variable.array.dims, runs, strict=True)
    return {str(dim): round(variable.to_fill / int(count), 2) for dim, count in pairs}


def described(name: str, found: dict[str, Any]) -> str:
    cells, alphabet = int(np.prod(list(found["dims"].values()))), found["alphabet"]
    left_empty = found["gaps"] - found["to_fill"]
    stored = f", stored as {found['stored_as']}" * (found["stored_as"] != found["dtype"])
    sizes = ["×".join(map(str, found[key] or ())) for key in ("chunks", "blocks")]
    read = f"read in blocks of {sizes[1]}" if sizes[1] else "read whole"
    rows = [
        ("dims", ", ".join(f"{dim} {length}" for dim, length in found["dims"].items())),
        ("type", found["dtype"] + stored),
        ("chunks", f"{sizes[0] or 'none'} in the file, {read}"),
        (
            "range",
            "{:.6g} to {:.6g} ".format(*found["range"]) + found["units"]
            if found["range"]
            else "none",
        ),
        ("gaps", f"{found['gaps']:,} of {cells:,} cells ({found['gaps'] / cells:.1%})"),
        *([("gap shape", _shape(found, cells - left_empty))] if found["to_fill"] else []),
        ("alphabet", _alphabet(**alphabet) if alphabet else "none: continuous"),
        ("domain", f"{found['to_fill']:,} cells to fill, {left_empty:,} left empty"),
        *(("warning", warning) for warning in found["warnings"]),
    ]
    lines = (f"  {label:<14}{printable(text)}" for label, text in rows)
    return "\n".join(
        [printable(name), *lines, "  plan", *(f"  {line}" for line in found["plan"].splitlines())]
    )


def _alphabet(size: int, least: float, most: float, ordered: bool) -> str:
    return f"{size:,} {'ordered values' if ordered else 'classes'} from {least:.6g} to {most:.6g}"


def _shape(found: dict[str, Any], cells: int) -> str:
    by_chance = cells / max(cells - found["to_fill"], 1)
    long = [dim for dim, run in found["mean_run"].items() if run > LONG * by_chance]
    kind = (
        f"{'patches across' if len(long) > 1 else 'runs along'} {', '.join(long)}"
        if long
        else "scattered"
    )
    runs = ", ".join(f"{dim} {run:.1f}" for dim, run in found["mean_run"].items())
    empty = ", ".join(f"{dim} {count:,}" for dim, count in found["empty_slices"].items() if count)
    return f"{kind} (mean run: {runs})" + f"; empty slices: {empty}" * bool(empty)
