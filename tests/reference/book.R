# nlme's numbers for analyses of Pinheiro and Bates (2000). Run in this folder: Rscript book.R
library(nlme)

flow <- gnls(rate ~ SSasympOff(pressure, Asym, lrc, c0), Dialyzer, params = list(Asym + lrc ~ QB, c0 ~ 1),
             start = c(45, 17, 0.76, -0.5, 0.225), weights = varPower(form = ~ pressure),
             correlation = corAR1(0.7, form = ~ 1 | Subject))
mares <- lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), Ovary, list(Mare = pdDiag(~ sin(2 * pi * Time))),
             correlation = corARMA(p = 1, q = 1))
chips <- lme(current ~ voltage + I(voltage^2), Wafer, list(Wafer = pdDiag(~ voltage), Site = pdDiag(~ voltage)))
plain <- gls(rate ~ pressure * QB, Dialyzer)

jsonlite::write_json(list(
  gnls = list(sigma = flow$sigma, pearson = c(resid(flow, type = "pearson")),
              normalized = c(resid(flow, type = "normalized"))),
  arma = unname(intervals(mares)$corStruct[, c("lower", "upper")]),
  wafer = c(predict(chips, data.frame(Wafer = 1, Site = 3, voltage = c(1, 3.5)))),
  acf = ACF(plain, form = ~ 1 | Subject)$ACF
), "book.json", digits = 6, auto_unbox = TRUE)
