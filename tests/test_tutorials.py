"""Each tutorial gives the output that it shows, from an empty folder."""

import re

import pytest

from tests.browser import needs_chromium
from tests.support import unlike_the_baseline
from tests.tutorials import PICTURE, TUTORIALS, followed, gist, take_pictures


@pytest.mark.slow
@needs_chromium
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_can_be_followed(page, tmp_path):
    shown = page.read_text(encoding="utf-8")
    (folder := tmp_path / "study").mkdir()
    given = followed(shown, folder)
    take_pictures(shown, folder, tmp_path / "tutorials")
    assert len(list(tmp_path.glob("pictures/*.png"))) == len(PICTURE.findall(shown)) > 0
    assert len(re.findall(r"(?m)^\$ slp-sweep", shown)) >= 3
    if other := unlike_the_baseline():
        pytest.skip(f"the commands ran, but their numbers may differ with another {other}")
    assert gist(given) == gist(shown), "run `make tutorials`, and see that the prose still holds"
