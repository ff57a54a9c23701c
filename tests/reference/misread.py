"""Wrote version1_misread.zip, with the release that wrote version 1 of the format. It misread each of these models."""

import io
import json
import zipfile
from pathlib import Path

import pandas as pd

import nlmixed as nm

teeth = nm.datasets.load("Orthodont").assign(visit=lambda d: d["age"].astype("category"))
teeth["score"] = pd.Series([1.0, None, 0.0] * 36)
infants = nm.datasets.load("Phenobarb").query("Subject < 15")
drug = {"formula": "conc ~ bolus1(Subject, time, dose, exp(lV), exp(lCl))", "random": "lV ~ 1 | Subject"}
models = {
    "chain": nm.lme("distance ~ age + (1 | Subject)", teeth, subset="8 < age < 14"),
    "as.numeric": nm.lme("distance ~ as.numeric(visit) + (1 | Subject)", teeth),
    "missing in subset": nm.gls("distance ~ age", teeth, subset="score > 0 | age > 10"),
    "undefined": nm.gls("distance ~ I(log(age - 9) > 1)", teeth),
    "filler": nm.nlme(data=infants.fillna(0).assign(conc=lambda d: d["conc"].where(d["dose"] == 0, 20)), **drug),
    "doses in subset": nm.nlme(data=infants, subset="time != 0", **drug),
    "trace": nm.gnls("distance ~ a + b * f(age) * age", teeth, env={"f": lambda age: {8: 0.5}.get(age, 1.0)}),
}
with zipfile.ZipFile(Path(__file__).with_name("version1_misread.zip"), "w") as archive:
    for name, model in models.items():
        result = model.fit()
        result.save(file := io.BytesIO())
        archive.writestr(f"{name}.zip", file.getvalue())
        archive.writestr(
            f"{name}.json", json.dumps({"llf": result.llf, "fitted": result.fittedvalues.round(8).tolist()})
        )
