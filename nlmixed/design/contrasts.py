"""The codings of a factor, with formulaic's weights and names."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Contrast(Enum):
    """Each value names a class in formulaic."""

    TREATMENT = "TreatmentContrasts"
    SUM = "SumContrasts"
    HELMERT = "HelmertContrasts"
    POLY = "PolyContrasts"
    DIFF = "DiffContrasts"
    SAS = "SASContrasts"


CONTRASTS = {
    **dict.fromkeys(("Treatment", "treatment", "contr.treatment"), Contrast.TREATMENT),
    **dict.fromkeys(("Sum", "sum", "contr.sum"), Contrast.SUM),
    **dict.fromkeys(("Helmert", "helmert", "contr.helmert"), Contrast.HELMERT),
    **dict.fromkeys(("Poly", "poly", "contr.poly"), Contrast.POLY),
    **dict.fromkeys(("Diff", "contr.diff", "contr.sdif"), Contrast.DIFF),
    **dict.fromkeys(("SAS", "contr.SAS"), Contrast.SAS),
}


class CodedColumn(NamedTuple):
    pattern: str  # of its name, with the places {name} and {field}
    field: str
    weights: Sequence[float]  # by level. Those of an indicator are cut down to the number of its level


@lru_cache(maxsize=256)
def coding(contrast: Contrast, reference: int | None, levels: tuple[str, ...]) -> list[CodedColumn]:
    """Only treatment contrasts take a `reference`."""
    if contrast is Contrast.TREATMENT:
        return [CodedColumn("{name}[T.{field}]", level, [k]) for k, level in enumerate(levels) if k != (reference or 0)]
    from formulaic.transforms import contrasts  # slow to import, and most models need none

    coder = getattr(contrasts, contrast.value)()
    matrix = coder.get_coding_matrix(list(levels), reduced_rank=True)
    pattern = coder.get_factor_format(list(levels), reduced_rank=True)
    columns = []
    for field, weights in zip(matrix.columns, matrix.to_numpy().T, strict=True):
        is_indicator = np.count_nonzero(weights) == 1 and weights.max() == 1
        columns.append(CodedColumn(pattern, field, [int(weights.argmax())] if is_indicator else weights.tolist()))
    return columns
