import pytest

from fitting.cases import read_cases


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, column=None, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_cases(path, column, **options)

    return read
