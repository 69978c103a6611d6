import pytest
from reading import Reader


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


@pytest.fixture
def parse(tmp_path):
    return Reader(tmp_path, writes_store=False)
