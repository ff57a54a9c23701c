"""Wrote version1_late_doses.zip, with the release that wrote version 1 of the format.

That release kept the doses that `subset` leaves out. Here they all come after their subject's last response.
"""

from pathlib import Path

import nlmixed as nm

infants = nm.datasets.load("Phenobarb").query("Subject < 15")
curve = "conc ~ bolus1(Subject, time, dose, exp(lV), exp(lCl))"
model = nm.nlme(curve, infants, random="lV ~ 1 | Subject", subset="time < 100")
model.fit().save(Path(__file__).with_name("version1_late_doses.zip"))
