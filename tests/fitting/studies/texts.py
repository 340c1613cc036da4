"""Study files to start from."""

import importlib.resources

_EXAMPLE = importlib.resources.files("fitting") / "_examples" / "boarding-school"
SCHOOL = (_EXAMPLE / "study.toml").read_text()
CASES = (_EXAMPLE / "school.csv").read_text()

# With growth = 0 and order 1/2, y(t) = y(0) erfcx(k √t). Enough growth makes it blow up.
DECAY = """format = 1
[flows]
decay = { from = "y", rate = "k * y" }
birth = { to = "y", rate = "growth * y^2" }
[initial]
y = 2
[parameters]
k = 1
growth = 0
order = 0.5
[simulate]
times = [0, 1, 4]
"""


def changed(text, old, new):
    assert old in text
    return text.replace(old, new, 1)
