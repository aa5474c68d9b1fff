"""Pattern-by-pattern backpropagation (Rumelhart, Hinton and Williams, 1986), compiled."""

import numpy as np

from metalib.compiling import compiled

# The learning rate and the smoothing factor (momentum).
RATE, SMOOTHING = 1.0, 0.9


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
def run_epoch(
    x: np.ndarray,
    y: np.ndarray,
    order: np.ndarray,
    sizes: np.ndarray,
    layers: np.ndarray,
    change: np.ndarray,
    scratch: np.ndarray,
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
                step = (1 - SMOOTHING) * RATE * delta
                for i in range(sizes[k]):
                    gradient[k, i] += delta * layers[k, j, i]
                    change[k, j, i] = SMOOTHING * change[k, j, i] + step * values[k, i]
                    layers[k, j, i] += change[k, j, i]
                change[k, j, -1] = SMOOTHING * change[k, j, -1] + step
                layers[k, j, -1] += change[k, j, -1]
    squares = 0.0
    for pattern in range(len(y)):
        squares += (y[pattern] - _forward(layers, sizes, values, x, pattern)) ** 2
    return squares
