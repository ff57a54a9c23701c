# Writes dosing.json: nlme's quinModel at each measured concentration. From this folder: Rscript dosing.R
data <- read.csv("../../nlmixed/datasets/data/Quinidine.csv")
one <- rep(1, nrow(data))
curve <- with(data, nlme::quinModel(Subject, time, conc, dose, interval, 5.4 * one, -0.2 * one, 3 - 0.4 * glyco))
writeLines(jsonlite::toJSON(curve[!is.na(data$conc)], digits = I(9)), "dosing.json")
