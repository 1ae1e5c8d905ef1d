"""A small network that learns for one subject as the data arrive, by backpropagation.

All of it lies in a fixed-size record, which a library's learner could not, so that it is saved
with the subject and a restart changes nothing.
"""

import numpy as np

from stream_scoring.operators import Floats

INPUTS, HIDDEN = 8, 6
# Days and nights come in blocks, and a network that saw only the latest would forget the other.
REMEMBERED = 144
LEARN_EVERY = 12
PASSES = 6
RATE = 1.0
LEAST_EXAMPLES = 24

NETWORK_STATE = np.dtype(
    [
        ("examples", "<f2", (2, REMEMBERED, INPUTS)),  # the newest of each class, in a ring
        ("seen", "<i8", 2),
        ("hidden", "<f8", (INPUTS + 1, HIDDEN)),  # the last row holds the biases
        ("output", "<f8", HIDDEN + 1),
    ]
)
# Any small, unequal weights will do to start from.
FIRST_WEIGHTS = (np.arange((INPUTS + 1) * HIDDEN).reshape(-1, HIDDEN) * 37 % 19 - 9) / 18


def is_ready(network: np.void) -> bool:
    return bool(network["seen"].min() >= LEAST_EXAMPLES)


def learn_one(network: np.void, features: Floats, label: int) -> None:
    """Remember an example. After every twelfth, descend the gradient on all that are remembered."""
    seen = network["seen"]
    network["examples"][label, seen[label] % REMEMBERED] = features
    seen[label] += 1
    sizes = [min(int(count), REMEMBERED) for count in seen]
    if (seen[0] + seen[1]) % LEARN_EVERY or not min(sizes):
        return
    inputs = _with_bias(np.concatenate([network["examples"][c, : sizes[c]] for c in (0, 1)]))
    labels = np.repeat([0.0, 1.0], sizes)
    shares = np.repeat([RATE / 2 / size for size in sizes], sizes)  # both classes weigh the same
    hidden, output = _weights(network)
    for _ in range(PASSES):
        units = np.tanh(inputs @ hidden)
        chance = (1 + np.tanh((units @ output[:-1] + output[-1]) / 2)) / 2
        error = (chance - labels) * shares
        hidden -= inputs.T @ (np.outer(error, output[:-1]) * (1 - units * units))
        output[:-1] -= error @ units
        output[-1] -= error.sum()
    network["hidden"], network["output"] = hidden - FIRST_WEIGHTS, output


def log_odds(network: np.void, features: Floats) -> Floats:
    """Of class 1, for each row of features."""
    hidden, output = _weights(network)
    odds: Floats = np.tanh(_with_bias(features) @ hidden) @ output[:-1] + output[-1]
    return odds


def _weights(network: np.void) -> tuple[Floats, Floats]:
    return network["hidden"] + FIRST_WEIGHTS, network["output"].copy()


def _with_bias(features: Floats) -> Floats:
    return np.concatenate([features, np.ones((len(features), 1))], axis=1)
