"""The arguments and options that the commands share."""

from typing import Annotated, Any

import typer


def _option(panel: str | None, text: str, *names: str, metavar: str = "") -> Any:
    """A switch has an empty metavar, or Typer's help would ask for a <bool> after it."""
    return typer.Option(
        *names, help=text, metavar=metavar, rich_help_panel=panel, show_default=False
    )


GAPS, VALUES, TABLES, RUN = "Gaps", "Values", "Tables", "Running"
Text = str | None

Source = Annotated[
    str,
    typer.Argument(
        metavar="IN",
        help="A Zarr store, or a .nc, .tif, .png, .npy, .csv, .xlsx or .parquet file. "
        "Quote a pattern for many .nc or .tif files.",
    ),
]
Variables = Annotated[
    list[str] | None,
    _option(
        None, "A variable, or a table's value column; repeat for more.", "--var", metavar="NAME"
    ),
]
Variable = Annotated[
    Text, _option(None, "The variable, if there are several.", "--var", metavar="NAME")
]
Method = Annotated[str, typer.Option(metavar="NAME", help="A method's name, or a choice as JSON.")]
Effort = Annotated[
    str, typer.Option(metavar="LEVEL", help="fast gives a quick first look at a large cube.")
]
Overwrite = Annotated[bool, _option(None, "Replace an output that exists.", "--overwrite")]
Update = Annotated[
    bool, _option(None, "Fill only the time steps that OUT lacks, and append them.", "--update")
]
Json = Annotated[bool, _option(None, "Print JSON.", "--json")]
Seed = Annotated[int, typer.Option(metavar="N", help="Seeds every random choice.")]

Missing = Annotated[
    list[float] | None, _option(GAPS, "A value that marks gaps; repeat for more.", metavar="X")
]
Mask = Annotated[
    Text,
    _option(
        GAPS,
        "Where the data is observed: a variable, ~variable, 'quality>=4', 'qa&8==0', "
        "or a file that is white or 1 there.",
        metavar="MASK",
    ),
]
Domain = Annotated[
    str,
    _option(
        GAPS,
        "Where to fill: a mask like --mask, all, holes, or auto, which leaves land.",
        metavar="MASK",
    ),
]
MaxGap = Annotated[
    Text, _option(GAPS, "Leave longer outages empty: 5, 6h or DIM=5.", metavar="LENGTH")
]

Alphabet = Annotated[
    str,
    _option(
        VALUES,
        "The values a cell may take: 1,2,5 or FIRST:LAST or FIRST:LAST:STEP, or none.",
        metavar="VALUES",
    ),
]
Classes = Annotated[
    bool, _option(VALUES, "The values are class codes, with no order.", "--classes")
]
Least = Annotated[float | None, _option(VALUES, "The least value of a fill.", "--min", metavar="X")]
Most = Annotated[
    float | None, _option(VALUES, "The greatest value of a fill.", "--max", metavar="X")
]
Circular = Annotated[
    float | None,
    _option(VALUES, "The period of values that wrap, such as 360; 0 for none.", metavar="PERIOD"),
]
Covariates = Annotated[
    list[str] | None,
    _option(
        VALUES,
        "The variables that may inform a fill: a,b or none. By default, those that help.",
        metavar="NAMES",
    ),
]
Periodic = Annotated[
    list[str] | None,
    _option(VALUES, "The dims that wrap: lon, or none. By default, from labels.", metavar="NAMES"),
]
Interval = Annotated[
    float | None, _option(VALUES, "Add bounds that cover this share, such as 0.9.", metavar="P")
]
Samples = Annotated[
    int | None, _option(VALUES, "Add this many plausible fills, such as 20.", metavar="N")
]

Dims = Annotated[
    list[str] | None,
    _option(
        TABLES,
        "The columns that label a cell: station,time, or time if it is wide.",
        metavar="NAMES",
    ),
]
Encoding = Annotated[
    Text,
    _option(TABLES, "The code page of a CSV that is not Unicode, such as cp1252.", metavar="NAME"),
]
Decimal = Annotated[
    Text, _option(TABLES, "The decimal mark, if 1,234 could be read two ways.", metavar="MARK")
]
DateFormat = Annotated[
    Text, _option(TABLES, "Such as %d/%m/%Y, if dates could be read two ways.", metavar="FORM")
]
Step = Annotated[
    Text,
    _option(
        TABLES,
        "Round the times to this step, such as 1h, and add those with no row.",
        metavar="TIME",
    ),
]

MaxIter = Annotated[int | None, _option(RUN, "The iteration limit.", metavar="N")]
Tol = Annotated[
    float | None, _option(RUN, "Stop at this relative change; 0 runs to the limit.", metavar="T")
]
Memory = Annotated[Text, _option(RUN, "A budget, such as 2GB.", metavar="SIZE")]
Scratch = Annotated[Text, _option(RUN, "A directory for what does not fit.", metavar="DIR")]
Workers = Annotated[
    int | None, _option(RUN, "Run on this many local worker processes.", metavar="N")
]
Scheduler = Annotated[Text, _option(RUN, "Run on this Dask cluster.", metavar="ADDRESS")]
DryRun = Annotated[bool, _option(RUN, "Print the plan and stop.", "--dry-run")]
