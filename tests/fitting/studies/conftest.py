import pytest

from fitting._formats.study_file import read_study_file
from tests.fitting.studies.texts import CASES


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a study file, beside the boarding school's cases."""
    (tmp_path / "school.csv").write_text(CASES)

    def read(content):
        path = tmp_path / "study.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_study_file(path)

    return read
