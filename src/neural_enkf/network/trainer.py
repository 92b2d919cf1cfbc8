"""One `Trainer.fit` walks a whole chain."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch.utils.data import DataLoader

from neural_enkf.errors import InputError
from neural_enkf.network.chain import Chain
from neural_enkf.network.member import Fit
from neural_enkf.network.tree import Tree


class ChainModule(LightningModule):
    """A training step is the whole fit of one member, started from its parent's weights."""

    def __init__(self, tree_on: Callable[[torch.device], Tree[Fit]]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.tree_on = tree_on

    def configure_optimizers(self) -> list[Any]:
        return []  # every member has an Adam of its own, inside its engine

    def on_train_start(self) -> None:
        self.tree = self.tree_on(self.device)

    def training_step(self, link: list[int]) -> dict[str, Any]:
        member, _parent = link
        return {"member": member, "fit": self.tree.result(member)}


class FitRecorder(Callback):
    """Keeps each member's fit with its loss history, and reports progress."""

    def __init__(self, on_fit: Callable[[], None]) -> None:
        self.fits: dict[int, Fit] = {}
        self.on_fit = on_fit

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any) -> None:
        self.fits[outputs["member"]] = outputs["fit"]
        self.on_fit()


@contextmanager
def _quiet_and_serial() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch")
    level, threads = logger.level, torch.get_num_threads()
    logger.setLevel(logging.ERROR)
    torch.set_num_threads(1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)
        torch.set_num_threads(threads)


def _fit_and_pass_signals_on(trainer: Trainer, module: ChainModule, links: DataLoader[Any]) -> None:
    """Lightning turns SIGTERM into an exit with status 0, and Ctrl-C into one that disables Ctrl-C."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, links)
    except SIGTERMException:
        pass
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    if trainer.received_sigterm:
        raise SystemExit(128 + signal.SIGTERM)


def walk_chain(
    chain: Chain, tree_on: Callable[[torch.device], Tree[Fit]], device: str, on_fit: Callable[[], None]
) -> list[Fit]:
    """The fits, by member."""
    links: Any = list(zip(chain.order.tolist(), chain.parents.tolist(), strict=True))
    recorder = FitRecorder(on_fit)
    with _quiet_and_serial():
        try:
            trainer = Trainer(
                accelerator=device,
                devices=1,
                max_epochs=1,
                callbacks=[recorder],
                plugins=[LightningEnvironment()],  # or it takes a surrounding SLURM job for its own
                barebones=True,
            )
        except MisconfigurationException as error:
            raise InputError(f"training.device: '{device}' is not available on this machine") from error
        # Its own generator, or the loader would draw from the caller's global one.
        loader: DataLoader[Any] = DataLoader(links, batch_size=None, generator=torch.Generator())
        _fit_and_pass_signals_on(trainer, ChainModule(tree_on), loader)
    return [recorder.fits[member] for member in range(len(links))]
