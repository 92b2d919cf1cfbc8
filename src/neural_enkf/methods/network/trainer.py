"""One `Trainer.fit` walks a whole chain."""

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


class ChainModule(LightningModule):
    """Owns a network and its optimiser. A training step is one member's whole fit, from its parent's."""

    def __init__(
        self, network: FieldModule, fit: Callable[[Engine, int, MemberFit | None], MemberFit]
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.fit_member = network, fit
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
    """The same steps for the fused engine, whose kernel holds the weights and Adam's moments itself."""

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
    """Keeps each member's fit with its loss history, and reports progress."""

    def __init__(self, on_fit: Callable[[], None]) -> None:
        self.fits: dict[int, MemberFit] = {}
        self.on_fit = on_fit

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any) -> None:
        self.fits[outputs["member"]] = outputs["fit"]
        self.on_fit()


@contextmanager
def _quiet_and_serial() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), one_torch_thread():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logger.setLevel(level)


def _fit_and_pass_signals_on(trainer: Trainer, module: LightningModule, links: DataLoader[Any]) -> None:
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
    chain: Chain, module: LightningModule, device: str, on_fit: Callable[[], None]
) -> list[MemberFit]:
    """The fits, by member."""
    links: Any = list(zip(chain.order.tolist(), chain.parents.tolist(), strict=True))
    recorder = FitRecorder(on_fit)
    with _quiet_and_serial(), TemporaryDirectory() as empty:
        try:
            trainer = Trainer(
                accelerator=device,
                devices=1,
                max_epochs=1,
                callbacks=[recorder],
                plugins=[LightningEnvironment()],  # or it takes a surrounding SLURM job for its own
                default_root_dir=empty,  # inside a SLURM job, it loads any hpc_ckpt_*.ckpt from there
                barebones=True,
            )
        except MisconfigurationException as error:
            raise InputError(f"training.device: '{device}' is not available on this machine") from error
        # Its own generator, or the loader would draw from the caller's global one.
        loader: DataLoader[Any] = DataLoader(links, batch_size=None, generator=torch.Generator())
        _fit_and_pass_signals_on(trainer, module, loader)
    return [recorder.fits[member] for member in range(len(links))]
