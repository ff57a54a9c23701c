import os
from pathlib import Path

import nlmixed

os.environ["MPLBACKEND"] = "Agg"


def pytest_configure(config):
    if os.environ.get("NLMIXED_CHECKED") and "checked" not in Path(nlmixed.__file__).parts:
        raise RuntimeError(f"NLMIXED_CHECKED is set, but the package comes from {nlmixed.__file__}.")
