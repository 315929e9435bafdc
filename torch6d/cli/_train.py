"""``torch6d train``."""

import json
from importlib.util import find_spec
from pathlib import Path

import click

from torch6d.cli import _options as options
from torch6d.cli._terminal import deliver


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument(
    "arguments", metavar="[CONFIG.yaml] [--SECTION.KEY VALUE]...", nargs=-1, type=click.UNPROCESSED
)
@click.option("--resume", is_flag=True, help="Go on from DIR/last.ckpt.")
@click.option("--device", help="A PyTorch device, such as cuda.  [default: the configuration's, or cpu]")
@options.column_option
@options.out_option("train")
def train(
    arguments: tuple[str, ...], resume: bool, device: str | None, columns: dict[str, str] | None, out: Path
) -> None:
    """Learn a tracker's noise; by default, the process noise of the paper's experiment.

    The file and the further options follow Lightning's conventions, as in --model.loss innovation or
    --trainer.max_epochs 5. --print_config lists them all.
    """
    if missing := [name for name in ("lightning", "jsonargparse", "tensorboard") if find_spec(name) is None]:
        raise click.ClickException(
            f"training needs {', '.join(missing)}; install torch6d with its train extra"
        )
    from torch6d.cli._processes import usable_device
    from torch6d.io._output import prepare_folder
    from torch6d.learning._fit import CHECKPOINT_NAME, fit
    from torch6d.learning._module import history_figure
    from torch6d.report._training_report import training_report

    config = Path(arguments[0]) if arguments and not arguments[0].startswith("-") else None
    overrides = list(arguments[config is not None :])
    if columns:
        overrides.append(f"--data.columns={json.dumps(columns)}")
    if device:
        place = usable_device(device)
        one = "1" if place.type == "cpu" else f"[{place.index or 0}]"
        overrides = [f"--trainer.devices={one}", *overrides, f"--trainer.accelerator={place.type}"]
    module, reports = fit(config, overrides, prepare_folder(out), resume)
    if reports and module.history:
        facts = {
            "Configuration": str(config or "the defaults"),
            "Loss": module.loss_name,
            "Checkpoint": str(out / CHECKPOINT_NAME),
        }
        update = "fusion" if module.iterates else "error_state"
        deliver(training_report(module.history, history_figure(module.history), facts, update), out)
