"""Theophylline after an oral dose: a one-compartment model whose absorption and clearance vary between people."""

import nlmixed as nm

theoph = nm.datasets.load("Theoph")
model = nm.nlme(
    "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)",
    theoph,
    fixed="lKe + lKa + lCl ~ 1",
    random="pdDiag(lKa + lCl ~ 1)",
    groups="Subject",
)
print(model.fit().summary())
