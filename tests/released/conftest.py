import json
from pathlib import Path

import pytest

RECORDS = sorted(Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.parent.name)
def release(request):
    """What `record.py` wrote of one release, and its folder."""
    return json.loads(request.param.read_text()) | {"folder": request.param.parent}
