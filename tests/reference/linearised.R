# Writes linearised.json: Rscript tests/reference/linearised.R
suppressMessages({ library(nlme); library(jsonlite) })
read <- function(name) read.csv(file.path("nlmixed/datasets/data", paste0(name, ".csv")), stringsAsFactors = TRUE)

# glmmPQL stops at a loose tolerance of its own, so its answers are good to about three digits.
pql <- function(formula, random, family, data) {
  fit <- MASS::glmmPQL(formula, random, family, data, verbose = FALSE, niter = 50)
  list(fe = unname(fixef(fit)), se = unname(summary(fit)$tTable[, 2]), sds = as.numeric(VarCorr(fit)[, 2]))
}

# Each row is the lower end, the estimate and the upper end.
variances <- function(fit) {
  found <- intervals(fit, which = "var-cov")
  unname(rbind(as.matrix(found$reStruct[[1]]), found$sigma, found$corStruct))
}

# nlme differences the likelihood, and its default steps are too short for a correlation near 0.
steps <- lmeControl(.relStep = 1e-3, minAbsParApVar = 1)
sleep <- read("sleepstudy")
out <- list(
  pql = list(
    bacteria = pql(y ~ trt + week, ~ 1 | ID, binomial, read("bacteria")),
    epil = pql(y ~ lbase + V4, ~ 1 | subject, poisson, read("epil")),
    sleepstudy = pql(Reaction ~ Days, ~ 1 | Subject, Gamma, sleep)
  ),
  intervals = list(
    sleepstudy = variances(lme(Reaction ~ Days, sleep, ~ Days | Subject, control = steps)),
    Ovary = variances(lme(follicles ~ sin(2 * pi * Time), read("Ovary"), ~ 1 | Mare, corAR1(),
                          method = "ML", control = steps))
  )
)
writeLines(toJSON(out, digits = 8), "tests/reference/linearised.json")
