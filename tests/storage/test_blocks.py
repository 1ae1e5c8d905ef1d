import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from storage.encoding import blocks
from storage.encoding.rows import Code, Rows
from tests.support.streams import START

readings = st.one_of(
    st.just(np.nan),
    st.integers(0, 10**12).map(float),
    st.integers(-4000, 4000).map(lambda hundredths: hundredths / 100),
    st.floats(-1e12, 1e12),
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.data(), st.lists(st.sampled_from([1, 60, 60, 60, 10**7]), min_size=1, max_size=12))
def test_a_block_gives_back_exactly_what_went_in(data, steps):
    def column(values):
        return data.draw(st.lists(values, min_size=len(steps), max_size=len(steps)))

    rows = Rows.blank(START + np.cumsum(steps))
    for code in Code:
        rows.codes[code] = column(st.integers(-1, 1000 if "PERMILLE" in code.name else 120))
    rows.readings[[0, 3]] = column(readings), column(readings)
    rows.features = data.draw(st.sampled_from([{}, {int(rows.time[-1]): b"\x81\xa1a\x01"}]))
    back = blocks.decode(blocks.encode(rows))
    for name in ("time", "codes", "readings"):
        np.testing.assert_array_equal(getattr(back, name), getattr(rows, name))
    assert back.features == rows.features
