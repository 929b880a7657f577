"""Detectors that learn, and the files in which what they learnt is kept."""

import json
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from cosim.detector import Detector
from cosim.errors import SettingError, suggest
from cosim.learning import estimators
from cosim.settings import NameOrPath, existing_path
from cosim.streams import Array, Block

# A model of arrays alone is still written as format 1, which every release reads.
FORMAT = 2
_MOST_BYTES = 2 * 2**30  # of a model, unpacked
_ABOUT = "__about__"

Arrays = dict[str, Array]


def models_folder() -> Path:
    """Return where models are kept by name: `COSIM_MODELS`, or the user's data folder."""
    data = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share")
    return Path(os.environ.get("COSIM_MODELS") or data / "grid-cosim" / "models")


class Learner(Detector):
    """A detector that a study with `training` trains. Write `examples`, `fit` and `score`.

    `examples(attacks, **inputs)` gets one whole training run: its attack intervals, and a block
    for each input. It returns arrays, which are joined along their first axis over all runs and
    handed to `fit`. What `fit` returns is `self.model` in later runs, from `setup` on.
    """

    class Settings(Detector.Settings):
        model: NameOrPath | None = Field(
            None, description="Name or path of a trained model; a study with `training` sets it"
        )

        @field_validator("model")
        @classmethod
        def _by_name(cls, model: str | None, info: ValidationInfo) -> str | None:
            if model is None or Path(model).is_absolute():
                return model
            named = {path.stem: path for path in models_folder().glob("*.npz")}
            if model not in named:
                raise ValueError(f'no model is called "{model}".{suggest(model, named)}')
            return str(existing_path(named[model], info))

    # Empty while the detector is being trained.
    model: dict[str, Any]

    if TYPE_CHECKING:
        examples: Callable[..., Arrays]

    def fit(self, examples: Arrays) -> Mapping[str, Any]:
        """Learn from the examples. Return arrays or fitted scikit-learn models, by name."""
        raise NotImplementedError(f"{type(self).__name__} needs a fit method")

    @classmethod
    def save_model(cls, path: str | Path, model: Mapping[str, Any]) -> None:
        """Write what was fitted outside a study as a file for the setting `model`."""
        write_model(Path(path), cls.__name__, model, {})

    def load_model(self) -> None:
        """Read the model. The framework calls this before `setup`."""
        self.model = {}
        if self.settings.model is not None:
            self.model = read_model(Path(self.settings.model), type(self).__name__)
        elif not self.context.training:
            message = "this detector learns. Name a model, or run it in a study with `training`."
            raise SettingError("model", message)

    def step(self, **inputs: Any) -> dict[str, Block]:
        return super().step(**inputs) if self.model else {}


def write_model(
    path: Path, detector: str, model: Mapping[str, Any], about: Mapping[str, Any]
) -> None:
    """Write a model as a NumPy archive. `about` says where it came from."""
    if not isinstance(model, Mapping) or not model:
        raise ValueError('a model is a dictionary with at least one entry, such as {"mean": mean}.')
    fitted = [name for name, value in model.items() if estimators.is_estimator(value)]
    arrays: dict[str, Any] = {
        name: np.frombuffer(estimators.dump(value), np.uint8)
        if name in fitted
        else np.asarray(value)
        for name, value in model.items()
    }
    for name, array in arrays.items():
        if array.dtype.hasobject:
            raise ValueError(
                f'"{name}" is a {type(model[name]).__name__}. A model holds arrays of numbers or '
                "text, scikit-learn models, and no other Python objects."
            )
    kind = {"format": FORMAT, "estimators": fitted} if fitted else {"format": 1}
    arrays[_ABOUT] = np.array(json.dumps({**kind, "detector": detector, **about}))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}")
    with draft.open("wb") as file:
        np.savez_compressed(file, **arrays)
    draft.replace(path)


def read_about(path: Path) -> dict[str, Any]:
    """Return what a model file says of where it came from."""
    with _opened(path) as stored:
        about = dict(json.loads(str(stored[_ABOUT])))
        if about["format"] > FORMAT:
            raise SettingError("model", f"{path} is from a later release. Upgrade grid-cosim.")
    return about


def read_model(path: Path, detector: str) -> dict[str, Any]:
    """Read a model. Pickled objects are refused, so no code in the file can run."""
    about = read_about(path)
    with _opened(path) as stored:
        if (trained := about["detector"]) != detector:
            raise SettingError("model", f"{path} was trained for {trained}, not for {detector}.")
        model = {name: stored[name] for name in stored if name != _ABOUT}
        fitted = about.get("estimators", [])
        return model | {name: estimators.load(model[name].tobytes()) for name in fitted}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(item.file_size for item in archive.infolist()) > _MOST_BYTES:
                raise ValueError(f"it unpacks to more than {_MOST_BYTES >> 30} GiB")
        with np.load(path, allow_pickle=False) as stored:
            yield stored
    except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        message = f"{path} is not a model that cosim trained: {str(error).rstrip('.')}."
        raise SettingError("model", message) from error
