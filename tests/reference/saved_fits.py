"""Writes an archive of saved fits. For each name it has the file, and what the release that wrote it reported."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np


def write(fits, file_name):
    with zipfile.ZipFile(Path(__file__).with_name(file_name), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, fit in fits.items():
            fit.save(file := io.BytesIO())
            expected = {"params": fit.params.to_dict(), "bse": fit.bse.tolist(), "held": fit.held, "notes": fit.notes}
            if name != "written_out":  # which has no mean
                expected["fitted"] = np.ravel(fit.fittedvalues).tolist()
            if not name.endswith("posterior"):
                expected |= {"llf": fit.llf, "aic": fit.aic, "boundary": fit.boundary, "cov_type": fit.cov_type}
                if len(fit.cov_re):
                    expected["ranef"] = np.ravel(fit.ranef(1)).tolist()
            archive.writestr(f"{name}.zip", file.getvalue())
            archive.writestr(f"{name}.json", json.dumps(expected))
