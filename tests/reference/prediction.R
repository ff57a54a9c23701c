# Writes prediction.json: fitted values, residuals, random effects and diagnostics from nlme, lme4 and lmerTest.
# Run from this folder: Rscript prediction.R
suppressMessages({library(nlme); library(jsonlite)})
read <- function(name) read.csv(file.path("../../nlmixed/datasets/data", paste0(name, ".csv")), stringsAsFactors = TRUE)
plain <- function(x) if (is.null(dim(x))) as.numeric(x) else matrix(as.numeric(as.matrix(x)), nrow(x))
labelled <- function(x) list(index = rownames(x), values = plain(x))
tight <- lmeControl(msTol = 1e-14, tolerance = 1e-10, msMaxIter = 500, maxIter = 200, niterEM = 50)
kept <- function(n) unique(round(seq(1, n, length.out = 30)))

describe <- function(fit, data, new, depth) {
  rows <- kept(nrow(data))
  at <- function(level) list(
    fitted = plain(fitted(fit, level = level))[rows],
    pearson = plain(resid(fit, level = level, type = "pearson"))[rows],
    normalized = plain(resid(fit, level = level, type = "normalized"))[rows],
    predict = plain(predict(fit, new, level = level))
  )
  list(
    rows = rows - 1, new = new, levels = lapply(0:depth, at),
    ranef = lapply(1:depth, function(k) labelled(ranef(fit, level = k))),
    standard = labelled(ranef(fit, level = 1, standard = TRUE)),
    coef = lapply(1:depth, function(k) labelled(coef(fit, level = k))),
    acf = ACF(fit)$ACF, acf_normalized = ACF(fit, maxLag = 3, resType = "normalized")$ACF
  )
}
out <- list()

d <- read("Ovary")
fit <- lme(follicles ~ sin(2*pi*Time) + cos(2*pi*Time), d, list(Mare = pdDiag(~ sin(2*pi*Time))), corAR1(), control = tight)
out$ovary <- describe(fit, d, data.frame(Mare = c(3, 1, 3), Time = c(0.1, 0.4, 1.5)), 1)

d <- read("BodyWeight")
fit <- lme(weight ~ Time * factor(Diet), d, ~ Time | Rat, corExp(form = ~ Time), varPower(), control = tight)
out$rats <- describe(fit, d, data.frame(Rat = c(16, 2, 9), Time = c(5, 70, 30), Diet = c(3, 1, 2)), 1)
out$rats$marginal <- plain(getVarCov(fit, individuals = "1", type = "marginal")[[1]])
out$rats$conditional <- plain(getVarCov(fit, individuals = "1", type = "conditional")[[1]])
out$rats$variogram <- plain(Variogram(fit, form = ~ Time, maxDist = 42))
out$rats$robust <- plain(Variogram(fit, form = ~ Time, robust = TRUE, resType = "normalized"))
out$rats$classes <- plain(Variogram(fit, form = ~ Time, breaks = c(0, 10, 30, 70)))

d <- read("Pixel")
fit <- lme(pixel ~ day + I(day^2), d, list(Dog = ~ day, Side = ~ 1), control = tight)
out$pixel <- describe(fit, d, data.frame(Dog = c(4, 1, 4), Side = c("R", "L", "L"), day = c(3, 8, 25)), 2)

d <- read("Theoph")
fit <- nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), d, lKe + lKa + lCl ~ 1, pdDiag(lKa + lCl ~ 1), ~ Subject,
            start = c(-2.45, 0.47, -3.23), control = nlmeControl(pnlsTol = 1e-5, tolerance = 1e-7))
out$theoph <- describe(fit, d, data.frame(Subject = c(5, 12), Dose = c(4, 6), Time = c(1.5, 30)), 1)

d <- read("Wheat2")
fit <- gls(yield ~ variety - 1, d, corRatio(c(12.5, 0.2), form = ~ latitude + longitude, nugget = TRUE))
out$wheat <- list(
  variogram = plain(Variogram(fit, form = ~ latitude + longitude)),
  normalized = plain(resid(fit, type = "normalized"))[1:30]
)

d <- read("sleepstudy")[-c(3:9, 25, 61:64), ]
fit <- lmerTest::lmer(Reaction ~ Days + (Days | Subject), d, control = lme4::lmerControl(optimizer = "bobyqa"))
means <- lmerTest::contest(fit, cbind(1, c(0, 4, 12)), joint = FALSE)
out$sleep <- list(
  means = plain(means[c("Estimate", "Std. Error", "df", "lower", "upper")]),
  conditional = plain(attr(lme4::ranef(fit)$Subject, "postVar")[, , 1])
)

d <- read("cbpp")
fit <- lme4::glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), d, binomial,
                   control = lme4::glmerControl(tolPwrss = 1e-12))
out$cbpp <- list(
  params = c(plain(lme4::fixef(fit)), plain(lme4::getME(fit, "theta"))),
  link = plain(predict(fit)), fitted = plain(fitted(fit)),
  pearson = plain(resid(fit, "pearson")), deviance = plain(resid(fit, "deviance")),
  sd = sqrt(plain(attr(lme4::ranef(fit)$herd, "postVar")[1, 1, ]))
)
writeLines(toJSON(out, digits = I(7), dataframe = "columns", auto_unbox = TRUE), "prediction.json")
