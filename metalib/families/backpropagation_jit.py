"""Pattern-by-pattern backpropagation (Rumelhart, Hinton and Williams, 1986), compiled."""

import numpy as np

from metalib.compiling import compiled


@compiled(error_model="numpy", forceinline=True, _nrt=False)
def _forward(
    layers: np.ndarray, sizes: np.ndarray, values: np.ndarray, x: np.ndarray, pattern: int
) -> float:
    for i in range(sizes[0]):
        values[0, i] = x[pattern, i]
    for k in range(len(layers)):
        for j in range(sizes[k + 1]):
            total = layers[k, j, -1]
            for i in range(sizes[k]):
                total += layers[k, j, i] * values[k, i]
            values[k + 1, j] = 1 / (1 + np.exp(-total))
    return values[len(layers), 0]


@compiled(error_model="numpy", _nrt=False)
def _epoch(
    x: np.ndarray,
    y: np.ndarray,
    order: np.ndarray,
    sizes: np.ndarray,
    layers: np.ndarray,
    change: np.ndarray,
    scratch: np.ndarray,
    rate: float,
    smoothing: float,
) -> float:
    """Update `layers` and their last `change` by each pattern. Returns the squared errors' sum."""
    values, gradient = scratch[0], scratch[1]
    for pattern in order:
        gradient[len(layers), 0] = y[pattern] - _forward(layers, sizes, values, x, pattern)
        for k in range(len(layers) - 1, -1, -1):
            for i in range(sizes[k]):
                gradient[k, i] = 0
            for j in range(sizes[k + 1]):
                delta = gradient[k + 1, j] * values[k + 1, j] * (1 - values[k + 1, j])
                step = (1 - smoothing) * rate * delta
                for i in range(sizes[k]):
                    gradient[k, i] += delta * layers[k, j, i]
                    change[k, j, i] = smoothing * change[k, j, i] + step * values[k, i]
                    layers[k, j, i] += change[k, j, i]
                change[k, j, -1] = smoothing * change[k, j, -1] + step
                layers[k, j, -1] += change[k, j, -1]
    squares = 0.0
    for pattern in range(len(y)):
        squares += (y[pattern] - _forward(layers, sizes, values, x, pattern)) ** 2
    return squares


def train(
    x: np.ndarray,
    y: np.ndarray,
    sizes: np.ndarray,
    layers: np.ndarray,
    rng: np.random.Generator,
    rate: float,
    smoothing: float,
    tolerance: float,
    epochs: int,
) -> tuple[np.ndarray, int]:
    """The weights of the epoch with the least RMS error, and the number of epochs run.

    This loop is not compiled, because numba is slow to compile a permutation.
    """
    scratch = np.zeros((2, len(sizes), sizes.max()))
    change = np.zeros_like(layers)
    best, least = layers.copy(), np.inf
    for epoch in range(1, epochs + 1):
        order = rng.permutation(len(y))
        squares = _epoch(x, y, order, sizes, layers, change, scratch, rate, smoothing)
        if squares < least:
            best, least = layers.copy(), squares
        if squares <= tolerance**2 * len(y):
            return best, epoch
    return best, epochs
