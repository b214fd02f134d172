"""The command that lists what each UE did."""

from pathlib import Path

import jaxra
from jaxra.cli.parsing import Command, Options, flags_of
from jaxra.cli.values import picture_path
from jaxra.errors import InputError
from jaxra.io import array_files, writing
from jaxra.io.display import printable
from jaxra.parameters import Spec
from jaxra.run.job import RunOptions

FORMAT_VERSION = 1


def _events(options: Options) -> None:
    values = options.values
    out = Path(options.required("out")).expanduser()
    is_parquet = out.suffix.lower() == ".parquet"
    if not is_parquet and out.suffix.lower() != ".csv":
        raise InputError(f"out must name a CSV or a Parquet file, such as events.csv, got {out}")
    if is_parquet:
        array_files.library("pyarrow", "out")
    picture = values["plot"] and picture_path("plot", Path(values["plot"]))
    writing.make_folder(out.parent)

    sizes = {name: values[name] for name in ("num_blocks", "num_trials", "warmup_blocks", "seed", "engine")}
    table = jaxra.events(options.only_protocol("events"), options.scenario, **sizes)
    stored = table.assign(format_version=FORMAT_VERSION)
    with writing.atomic(out) as partial:
        (stored.to_parquet if is_parquet else stored.to_csv)(partial, index=False)
    print(f"Wrote {len(table)} events to {printable(out)}.")
    if picture:
        from jaxra.plots import charts, pictures

        charts.save(pictures.draw_events(charts.PageFigure(), table, trial=0, cell=0), picture)


COMMANDS = {
    "events": Command(
        "List each UE's attempts, bars and drops, to follow a rule.",
        _events,
        {
            "out": (Spec("The CSV or Parquet file to write (required)."), None),
            "plot": (Spec("A picture of the first cell's pilots against blocks, such as events.png."), None),
            "num_blocks": (Spec("Blocks to list (default: 100, or the whole of a load that ends)."), None),
            "num_trials": (Spec("Independent trials."), 1),
            "warmup_blocks": (Spec("Blocks before the listed ones.", kind=int), 0),
            **flags_of(RunOptions, "seed", "engine"),
        },
        protocols="sucre",
        examples=("--out=events.csv", "--protocol=acbpc --num_blocks=12 --out=a.parquet --plot=a.png"),
    )
}
