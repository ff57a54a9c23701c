# Writes glmm.json: Rscript tests/reference/glmm.R
suppressMessages(library(lme4))
read <- function(name) read.csv(file.path("nlmixed", "datasets", "data", paste0(name, ".csv")), stringsAsFactors = TRUE)
control <- glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), tolPwrss = 1e-12)
cases <- list(
  list("epil", "y ~ lbase * trt + lage + V4 + (1 | subject)", "poisson", 1),
  list("epil", "y ~ trt * period + offset(log(base)) + (1 + period | subject)", "poisson", 1),
  list("epil", "y ~ lbase + (1 | subject/V4)", "poisson", 1),
  list("epil", "y ~ lbase + trt + (1 | subject)", "negative.binomial(5)", 1),
  list("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial", 1),
  list("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", 'binomial(link = "cloglog")', 1),
  list("bacteria", "y ~ trt + I(week > 2) + (1 | ID)", "binomial", 25),
  list("bacteria", "y ~ trt + week + (1 | ID)", 'binomial(link = "probit")', 25)
)
fits <- lapply(cases, function(case) {
  negative.binomial <- MASS::negative.binomial
  fit <- glmer(as.formula(case[[2]]), read(case[[1]]), eval(parse(text = case[[3]])), control, nAGQ = case[[4]])
  list(data = case[[1]], formula = case[[2]], family = case[[3]], n_points = case[[4]], llf = as.numeric(logLik(fit)),
       fe_params = unname(fixef(fit)), bse_fe = unname(sqrt(diag(as.matrix(vcov(fit))))),
       sds = I(sort(unname(unlist(lapply(VarCorr(fit), attr, "stddev"))))))
})
jsonlite::write_json(fits, "tests/reference/glmm.json", auto_unbox = TRUE, digits = 9, pretty = TRUE)
