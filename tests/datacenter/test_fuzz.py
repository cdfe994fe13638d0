import pytest

from tests.support.datacenter_fuzz import FUZZERS, fuzz_workbook


@pytest.mark.parametrize("fuzz", FUZZERS)
def test_a_mangled_file_is_read_or_refused(fuzz, tmp_path):
    for seed in range(20 if fuzz is fuzz_workbook else 150):
        fuzz(seed, tmp_path / "sample")
