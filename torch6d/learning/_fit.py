"""``torch6d train``: Lightning's command line, with safe configuration and checkpoints."""

import logging
import pydoc
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torch6d.io import FileError
from torch6d.io._archives import write_archive
from torch6d.io._checkpoint import read_tensors, read_training_record
from torch6d.io._yaml import read_yaml
from torch6d.learning._data import SimulatedTracks, Tracks
from torch6d.learning._module import TrackingModule

CHECKPOINT_NAME = "last.ckpt"
_TRUSTED = re.compile(
    r"(torch6d\.learning|lightning\.pytorch\.(callbacks|loggers|profilers|strategies)|torch\.optim)(\.\w+)+"
)
_FREE_TEXT = "_dir", "dirpath", "filename", "name", "_suffix", "prefix", "comment", "monitor", "version"
_OUR_LOGS = {"name": "tensorboard", "version": ""}
_SECTIONS = "model", "data", "trainer", "optimizer", "lr_scheduler"


class _SafeCheckpoints(TorchCheckpointIO):
    """Replaces a checkpoint only once the new one is whole, and loads tensors alone."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_archive(path, checkpoint)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_tensors(path)  # spawned processes hand their weights back this way too


def _is_trusted(name: str) -> bool:
    """A module's imports are its attributes too, so the class itself must be at home there."""
    found = pydoc.locate(name) if _TRUSTED.fullmatch(name) else None
    return isinstance(found, type) and bool(_TRUSTED.fullmatch(f"{found.__module__}.{found.__name__}"))


def _refuse_foreign_code(path: Path, value: Any, key: str, builds_objects: bool) -> None:
    """Lightning imports whatever a configuration names; allow only its own parts and ours."""
    if isinstance(value, dict):
        for name, child in value.items():
            _refuse_foreign_code(path, child, str(name), builds_objects or name in _SECTIONS[2:])
    elif isinstance(value, list):
        for child in value:
            _refuse_foreign_code(path, child, key, builds_objects)
    elif isinstance(value, str) and (key.endswith("class_path") or builds_objects):
        is_place = key.endswith(_FREE_TEXT)
        if not is_place and (
            "Lambda" in value or (re.search(r"[A-Za-z_]\.[A-Za-z_]|[{\n]", value) and not _is_trusted(value))
        ):
            raise FileError(
                path,
                f"{key}: {value!r} is not one of torch6d's or Lightning's own classes; use Python for those",
            )


def _read_config(path: Path) -> dict[str, Any]:
    config = {key: value for key, value in read_yaml(path)[0].items() if value is not None}
    for key, value in config.items():
        if key not in (*_SECTIONS, "seed_everything", "ckpt_path"):
            raise FileError(
                path,
                f"unknown key {key!r}; the keys are {', '.join(_SECTIONS)}, seed_everything and ckpt_path",
            )
        if key in _SECTIONS and not isinstance(value, dict):
            raise FileError(path, f"{key} must hold keys with values")
    _refuse_foreign_code(path, config, "", False)
    # A saved configuration names its own run's folder, which a new run must leave alone.
    logger = config.get("trainer", {}).get("logger")
    if isinstance(logger, dict) and logger.get("init_args", {}).items() >= _OUR_LOGS.items():
        logger["init_args"].pop("save_dir", None)
    return config


class _Command(LightningCLI):
    def __init__(self, config: dict[str, Any], overrides: Sequence[str], out: Path) -> None:
        self._config, self._out = config, out
        keep_last = {
            "dirpath": str(out),
            "filename": Path(CHECKPOINT_NAME).stem,
            "enable_version_counter": False,
        }
        logger = {"save_dir": str(out), "default_hp_metric": False, **_OUR_LOGS}

        super().__init__(
            TrackingModule,
            Tracks,
            subclass_mode_data=True,
            save_config_kwargs={"overwrite": True},
            seed_everything_default=0,
            trainer_defaults={
                "max_epochs": 12,
                "accelerator": "cpu",
                "log_every_n_steps": 1,
                "num_sanity_val_steps": 1,
                "enable_model_summary": False,
                "logger": {"class_path": "lightning.pytorch.loggers.TensorBoardLogger", "init_args": logger},
                "callbacks": [ModelCheckpoint(**keep_last, save_on_train_epoch_end=True)],  # type: ignore[arg-type]
            },
            parser_kwargs={"exit_on_error": False, "prog": "torch6d train"},
            args=list(overrides),
            run=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        data = self._config.get("data", {})
        if "class_path" not in data:  # simulated tracks, unless another class is named
            data = {
                "class_path": f"torch6d.learning.{SimulatedTracks.__name__}",
                "init_args": data.get("init_args", data),
            }
        self.config = parser.parse_args(
            args, namespace=parser.parse_object({**self._config, "data": data}), defaults=False
        )


def fit(
    config_file: Path | None, overrides: Sequence[str], out: Path, resume: bool
) -> tuple[TrackingModule, bool]:
    """The trained module, and whether this process is the one that reports."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    with warnings.catch_warnings():
        for advice in ("does not have many workers", "exists and is not empty", "LeafSpec"):
            warnings.filterwarnings("ignore", f".*{advice}")
        try:
            command = _Command(_read_config(config_file) if config_file else {}, overrides, out)
        except (ArgumentError, MisconfigurationException) as error:
            raise ValueError(f"{config_file or 'the options'}: {error}") from None
        checkpoint = str(out / CHECKPOINT_NAME) if resume else command.config["ckpt_path"]
        if checkpoint and read_training_record(checkpoint)["settings"] != command.model.model.settings:
            raise FileError(
                checkpoint,
                "was trained with other model settings; resume with the configuration that made it",
            )
        command.trainer.strategy.checkpoint_io = _SafeCheckpoints()
        try:
            command.trainer.fit(command.model, datamodule=command.datamodule, ckpt_path=checkpoint)
        except MisconfigurationException as error:
            raise ValueError(f"{config_file or 'the options'}: {error}") from None
    if command.trainer.checkpoint_callback and not command.model.history and (out / CHECKPOINT_NAME).exists():
        command.model.history = read_training_record(out / CHECKPOINT_NAME)["history"]  # of spawned processes
    return command.model, command.trainer.is_global_zero
