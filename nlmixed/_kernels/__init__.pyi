# The compiled modules have no stubs. Their signatures are in the .pxd and .pyx files.
from typing import Any

def __getattr__(name: str) -> Any: ...
