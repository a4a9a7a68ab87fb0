"""The command `export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from floodgate_torch.basics.platforms import printable
from floodgate_torch.cli.flags import ModelFactory, Overwrite, flag, load_factory


def export(
    ckpt: Annotated[
        Path, Argument(help="Name the surrogate's checkpoint, such as a study's model.ckpt.")
    ],
    *,
    out: Annotated[
        Path, flag("Write this file, whose name ends in .pt2 or .onnx.", metavar="FILE")
    ],
    model: ModelFactory = None,
    overwrite: Overwrite = False,
) -> None:
    """Save a surrogate as a file that runs without this package."""
    from floodgate_torch.surrogates.surrogate import load_surrogate

    surrogate = load_surrogate(ckpt, model=load_factory(model))
    description = surrogate.export(out, overwrite=overwrite)
    print(printable(f"Wrote {out}, and the names and ranges of its columns to {out}.json."))
    print(
        f"In a trial it differed from the surrogate by {description['difference']:.1g} of an "
        "output's spread at most."
    )
