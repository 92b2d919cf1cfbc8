"""Fit the members under Lightning. One `Trainer.fit` walks a whole chain, with a step for each member.

The trainer's batches are the chain's *links*: pairs of a member and its parent.
"""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch.utils.data import DataLoader

from neural_enkf.errors import InputError
from neural_enkf.methods.chains.chain import Chain
from neural_enkf.methods.chains.tree import Tree
from neural_enkf.methods.network.autograd import TorchDescent
from neural_enkf.methods.network.engine import Engine
from neural_enkf.methods.network.member import MemberFit
from neural_enkf.methods.network.modules import FieldModule, one_torch_thread

SIGTERM_STATUS = 128 + signal.SIGTERM  # as a shell reports a process that the signal ended


class ChainModule(LightningModule):
    """Owns a network and its optimiser. A training step is one member's whole fit, from its parent's.

    Args:
        network: The module, which holds each member's weights in turn.
        fit: Returns a member's fit, given an engine, the member, and its parent's fit or None.
    """

    def __init__(
        self, network: FieldModule, fit: Callable[[Engine, int, MemberFit | None], MemberFit]
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network = network
        self.fit_member = fit
        self.fits: dict[int, MemberFit] = {}

    def forward(self, places: torch.Tensor) -> torch.Tensor:
        return self.network(places)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters())

    def training_step(self, link: list[int]) -> dict[str, Any]:
        member, parent = link
        engine = partial(TorchDescent, self.network, self.optimizers(), self.manual_backward)
        self.fits[member] = self.fit_member(engine, member, self.fits.get(parent))
        return {"member": member, "fit": self.fits[member]}


class FusedChainModule(LightningModule):
    """The same steps for the fused engine, whose kernel holds the weights and Adam's moments itself.

    Args:
        tree: Computes the fits, on several threads if it may.
    """

    def __init__(self, tree: Tree[MemberFit]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.tree = tree

    def configure_optimizers(self) -> list[Any]:
        return []

    def training_step(self, link: list[int]) -> dict[str, Any]:
        member, _parent = link
        return {"member": member, "fit": self.tree.result(member)}


class FitRecorder(Callback):
    """Keeps each member's fit with its loss history, and calls `on_fit` after each."""

    def __init__(self, on_fit: Callable[[], None]) -> None:
        self.fits: dict[int, MemberFit] = {}
        self.on_fit = on_fit

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any) -> None:
        self.fits[outputs["member"]] = outputs["fit"]
        self.on_fit()


def walk_chain(
    chain: Chain, module: LightningModule, device: str, on_fit: Callable[[], None]
) -> list[MemberFit]:
    """Fit the members in the chain's order, and return the fits by member.

    Args:
        chain: The members and their parents.
        module: A `ChainModule` or a `FusedChainModule`.
        device: Lightning's name of the accelerator.
        on_fit: Called after each member's fit.
    """
    links: Any = list(zip(chain.order.tolist(), chain.parents.tolist(), strict=True))
    recorder = FitRecorder(on_fit)
    with _quiet_lightning(), one_torch_thread(), TemporaryDirectory() as empty_folder:
        trainer = _new_trainer(device, recorder, empty_folder)
        # Without a generator of its own, the loader would draw from the caller's global one.
        loader: DataLoader[Any] = DataLoader(links, batch_size=None, generator=torch.Generator())
        _fit_and_pass_signals_on(trainer, module, loader)
    return [recorder.fits[member] for member in range(len(links))]


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)


def _new_trainer(device: str, recorder: FitRecorder, empty_folder: str) -> Trainer:
    try:
        return Trainer(
            accelerator=device,
            devices=1,
            max_epochs=1,
            callbacks=[recorder],
            plugins=[LightningEnvironment()],  # or it takes a surrounding SLURM job for its own
            default_root_dir=empty_folder,  # inside a SLURM job, it loads any hpc_ckpt_*.ckpt from there
            barebones=True,
        )
    except MisconfigurationException as error:
        raise InputError(f"training.device: '{device}' is not available on this machine") from error


def _fit_and_pass_signals_on(trainer: Trainer, module: LightningModule, links: DataLoader[Any]) -> None:
    """Lightning turns SIGTERM into an exit with status 0, and Ctrl-C into one that disables Ctrl-C."""
    interrupt_handler = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, links)
    except SIGTERMException:
        pass  # the trainer remembers the signal, and it is passed on below
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt_handler)
        raise KeyboardInterrupt from None
    if trainer.received_sigterm:
        raise SystemExit(SIGTERM_STATUS)
