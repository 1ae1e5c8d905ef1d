import pytest

from tests.support import device_files, raw_files

SAMPLES = raw_files.made_up_samples(60)
TABLE = b"".join(raw_files.raw_table(SAMPLES)).replace(b"\r\n", b",33.25\r\n")


@pytest.mark.parametrize(
    ("content", "celsius"),
    [
        (b"".join(raw_files.cwa(SAMPLES)), 25),
        (b"".join(raw_files.geneactiv_bin(SAMPLES)), 31.5),
        (b"".join(raw_files.geneactiv_csv(SAMPLES)), 31.5),
        (TABLE.replace(b"33.25", b"Temperature (C)", 1), 33.25),
        (device_files.awd([5, 9], serial="T123456", row="{} , 32.50").encode(), 32.5),
    ],
    ids=["cwa", "geneactiv_bin", "geneactiv_csv", "raw_table", "awd"],
)
def test_each_epoch_gets_the_devices_temperature(read, content, celsius):
    assert [epoch.temperature for epoch in read(content).epochs] == [celsius] * 2
