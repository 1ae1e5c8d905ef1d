import numpy as np
import pytest

from stream_scoring.models.network import Layer, Network


@pytest.mark.parametrize("weight", [3, 2**20 - 300])
def test_sums_are_exact_however_large_the_weights(weight):
    # The large terms cancel, and leave 256 / 512 of the first input.
    network = Network(layers=[Layer(weights=[[weight + 256, -weight]], biases=[0])])
    inputs = np.arange(-1001, 1000, 2)
    logits = network.logit(np.column_stack([inputs, inputs]).astype(np.float32))
    assert logits.tolist() == [round(value / 2) for value in inputs.tolist()]
