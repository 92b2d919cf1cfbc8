"""The finished trials of a set, as a file each, from which an interrupted set resumes."""

import json
import logging
from dataclasses import asdict
from itertools import count
from pathlib import Path

from neural_enkf.errors import InputError
from neural_enkf.runs.trials.design import Trial
from neural_enkf.runs.trials.scores import Estimate, ReadingScores
from neural_enkf.support.atomic import write_text

log = logging.getLogger(__name__)
RESULTS = ("trials.csv", "summary.csv", "readings.csv", "report.html")  # that a finished set writes


class Store:
    """The folder `trials` within a set's output.

    Args:
        output: The set's folder.
    """

    def __init__(self, output: Path) -> None:
        self.output = output
        self.folder = output / "trials"

    def claim(self, fingerprint: str) -> None:
        """Make the folder that of the design with this fingerprint. Another's trials are set aside."""
        if (self.output / "states.nc").exists():
            raise InputError(f"{self.output}: holds a run, whose report would be lost; choose another output")
        label = self.folder / "fingerprint"
        if self.folder.exists() and any(self.folder.glob("[!.]*")):
            if not label.exists():
                raise InputError(f"{self.folder}: is not from a trial; choose another output")
            if label.read_text() != fingerprint:
                self._set_aside()
        write_text(label, fingerprint)

    def _set_aside(self) -> None:
        candidates = (self.output / f"trials-set-aside-{number}" for number in count(1))
        aside = next(folder for folder in candidates if not folder.exists())
        for name in RESULTS:
            if (self.output / name).exists():
                (self.output / name).rename(self.folder / name)
        self.folder.rename(aside)
        log.warning("%s has trials of other settings or code; they are set aside in %s", self.output, aside)

    def workplace(self, number: int) -> Path:
        """Return the folder in which a trial's solver may run."""
        return self.folder / f"{number:04d}"

    def save(self, trial: Trial) -> None:
        write_text(self._file(trial.number), json.dumps(asdict(trial)))

    def read(self, number: int) -> Trial | None:
        """Return a finished trial, or None if it has no file or that is damaged."""
        try:
            keys = json.loads(self._file(number).read_text(encoding="utf-8"))
            keys["estimates"] = [Estimate(*each) for each in keys["estimates"]]
            keys["readings"] = [ReadingScores(*each) for each in keys["readings"]]
            return Trial(**keys)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            log.warning("%s: is damaged, so that trial is run again", self._file(number))
            return None

    def _file(self, number: int) -> Path:
        return self.folder / f"{number:04d}.json"
