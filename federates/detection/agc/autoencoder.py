"""An LSTM auto-encoder with layers of 6, 3, 3 and 6 units. JAX trains it, and NumPy runs it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cosim.streams import Array

UNITS = (6, 3, 3, 6)
_BATCH, _BATCHES_PER_EPOCH, _LEARNING_RATE = 128, 4, 1e-3


def windows_of(samples: Array, length: int) -> Array:
    """Return every run of `length` samples, shaped (windows, length, channels)."""
    if len(samples) < length:
        return np.empty((0, length, samples.shape[1]))
    return sliding_window_view(samples, length, axis=0).mT


def _scan(cell: Callable[..., Any], state: Any, sequence: Array) -> tuple[Any, Array]:
    outputs = []
    for item in sequence:
        state, output = cell(state, item)
        outputs.append(output)
    return state, np.array(outputs)


def squared_error(
    weights: Mapping[str, Any], windows: Any, xp: Any = np, scan: Callable[..., Any] = _scan
) -> Any:
    """Return the mean squared error with which each normalised window is rebuilt."""
    signal = original = xp.swapaxes(windows, 0, 1)
    for layer, units in enumerate(UNITS):

        def cell(state: Any, driven: Any, layer: int = layer, units: int = units) -> Any:
            hidden, memory = state
            summed = driven + hidden @ weights[f"recurrent{layer}"]
            gates = 0.5 + 0.5 * xp.tanh(0.5 * summed[:, units:])
            write, keep, read = (gates[:, i * units : (i + 1) * units] for i in range(3))
            memory = keep * memory + write * xp.tanh(summed[:, :units])
            hidden = read * xp.tanh(memory)
            return (hidden, memory), hidden

        empty = xp.zeros((len(windows), units))
        driven = signal @ weights[f"input{layer}"] + weights[f"bias{layer}"]
        _, signal = scan(cell, (empty, empty), driven)
        if layer == len(UNITS) // 2 - 1:
            # The decoder gets nothing but the encoder's last state.
            signal = xp.broadcast_to(signal[-1], signal.shape)
    return ((signal @ weights["output"] + weights["offset"] - original) ** 2).mean(axis=(0, 2))


def _initial(channels: int, random: np.random.Generator) -> dict[str, Array]:
    def glorot(rows: int, columns: int) -> Array:
        return np.asarray(random.uniform(-1, 1, (rows, columns)) * np.sqrt(6 / (rows + columns)))

    weights = {"output": glorot(UNITS[-1], channels), "offset": np.zeros(channels)}
    for layer, (given, units) in enumerate(zip((channels, *UNITS), UNITS, strict=False)):
        weights[f"input{layer}"] = glorot(given, 4 * units)
        weights[f"recurrent{layer}"] = glorot(units, 4 * units)
        weights[f"bias{layer}"] = np.repeat([0.0, 0.0, 1.0, 0.0], units)  # it starts by remembering
    return weights


def train(windows: Array, epochs: int, random: np.random.Generator) -> dict[str, Array]:
    """Fit clean windows with Adam, and return a model for `Reconstruction`."""
    import jax
    from jax.example_libraries.optimizers import adam

    mean, spread = windows.mean(axis=(0, 1)), np.maximum(windows.std(axis=(0, 1)), 1e-12)
    normalised = (windows - mean) / spread
    weights = _initial(windows.shape[2], random)
    batches = random.integers(len(windows), size=(epochs * _BATCHES_PER_EPOCH, _BATCH))
    data = jax.numpy.asarray(normalised)
    begin, update, weights_of = adam(_LEARNING_RATE)

    def loss(weights: Any, batch: Any) -> Any:
        return squared_error(weights, data[batch], jax.numpy, jax.lax.scan).mean()

    def step(state: Any, numbered: Any) -> tuple[Any, None]:
        number, batch = numbered
        return update(number, jax.grad(loss)(weights_of(state), batch), state), None

    state = begin(jax.tree.map(jax.numpy.asarray, weights))
    state, _ = jax.lax.scan(step, state, (np.arange(len(batches)), batches))
    model = {name: np.asarray(value, dtype=float) for name, value in weights_of(state).items()}
    limit = max(float(np.quantile(squared_error(model, normalised), 0.99)), 1e-30)
    facts = {"mean": mean, "spread": spread, "limit": limit, "length": windows.shape[1]}
    return model | {name: np.asarray(value) for name, value in facts.items()}


class Reconstruction:
    """Scores the window that ends at each sample, with 1 at the 99th percentile of training."""

    def __init__(self, model: Mapping[str, Array]) -> None:
        self._model, self._length = model, int(model["length"])
        self._recent = np.full((self._length - 1, len(model["mean"])), np.nan)

    def update(self, samples: Array) -> Array:
        """Return a column of scores. A window with a gap in it has NaN."""
        model = self._model
        joined = np.vstack([self._recent, (samples - model["mean"]) / model["spread"]])
        self._recent = joined[len(samples) :]
        errors = squared_error(model, windows_of(joined, self._length))
        return np.asarray(errors[:, None] / model["limit"])
