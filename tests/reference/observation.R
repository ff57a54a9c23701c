# Writes observation.json: Rscript tests/reference/observation.R
suppressMessages({library(glmmTMB); library(survival); library(ordinal); library(lme4)})
read <- function(name) read.csv(file.path("nlmixed/datasets/data", paste0(name, ".csv")))
d <- read("Salamanders")
d$w <- 1 + d$sample / 4
d$level <- pmin(d$count, 3)
d$amount <- d$count * exp(d$DOY / 5)

tmb <- function(fit) {
  table <- do.call(rbind, coef(summary(fit)))
  at <- function(type) predict(fit, d[c(1, 100, 300), ], type = type, se.fit = TRUE)
  list(llf = logLik(fit)[1], fe = table[, 1], se = table[, 2], mean = at("response")$fit, mean_se = at("response")$se.fit)
}
found <- list(
  inflated = tmb(glmmTMB(count ~ mined + (1 | site), d, poisson, ziformula = ~ mined + (1 | site))),
  crossed = tmb(glmmTMB(count ~ mined + (1 | site) + (1 | spp), d, poisson, ziformula = ~ DOY)),
  crossed_nbinom1 = tmb(glmmTMB(count ~ mined + (1 | site) + (1 | spp), d, nbinom1)),
  hurdle = tmb(glmmTMB(count ~ mined + (1 | site), d, truncated_nbinom2, ziformula = ~ mined + (1 | spp))),
  gamma = tmb(glmmTMB(amount ~ mined + (1 | site), d, ziGamma("log"), ziformula = ~ mined, dispformula = ~ DOY)),
  spread = tmb(glmmTMB(Wtemp ~ DOY + (1 | site), d, gaussian, dispformula = ~ mined)),
  weighted = tmb(glmmTMB(count ~ mined + (1 | site), d, nbinom2, weights = w))
)
if (packageVersion("glmmTMB") < "1.1.9") { # its predictor was the log of the variance, and is now that of the sd
  found$spread$fe[3:4] <- found$spread$fe[3:4] / 2
  found$spread$se[3:4] <- found$spread$se[3:4] / 2
}

d$category <- ordered(d$level)
d$site <- factor(d$site)
fit <- clmm(category ~ mined * DOY + (1 | site), data = d, link = "probit", nAGQ = 15)
found$ordinal <- list(
  llf = logLik(fit)[1], fe = coef(fit), se = coef(summary(fit))[, 2],
  effects = ranef(fit)$site[, 1], variances = condVar(fit)$site[, 1],
  latent = summary(emmeans::emmeans(fit, "mined"))[2:3], r2 = unlist(performance::r2(fit))
)
fit <- clm(category ~ mined * DOY, data = d, control = list(gradTol = 1e-9))
found$categories <- list(
  probabilities = predict(fit, d[c(1, 100), c("mined", "DOY")])$fit,
  errors = predict(fit, d[c(1, 100), c("mined", "DOY")], se.fit = TRUE, interval = TRUE)[c("se.fit", "lwr", "upr")]
)

p <- read("pbcseq")
p <- p[!duplicated(p$id), ]
p$lo <- ifelse(p$futime < 500, NA, ifelse(p$id %% 3 == 0, p$futime, floor(p$futime / 500) * 500))
p$hi <- ifelse(p$status != 2 & p$futime >= 500, NA, ifelse(p$id %% 3 == 0, p$futime, floor(p$futime / 500) * 500 + 500))
lifetime <- function(formula, dist) {
  fit <- survreg(formula, p, dist = dist)
  at <- predict(fit, p[1, ], type = "lp")
  list(llf = logLik(fit)[1], fe = coef(fit), se = sqrt(diag(vcov(fit)))[1:2], survival = 1 - psurvreg(c(100, 2000), at, fit$scale, dist))
}
for (dist in c("weibull", "exponential", "lognormal", "loglogistic", "gaussian")) {
  found$lifetimes[[dist]] <- list(
    right = lifetime(Surv(futime, status == 2) ~ log(bili), dist),
    left = lifetime(Surv(futime, status == 2, type = "left") ~ log(bili), dist),
    interval2 = lifetime(Surv(lo, hi, type = "interval2") ~ log(bili), dist)
  )
}
s <- read("sleepstudy")
fit <- glm(Reaction / 300 ~ Days, inverse.gaussian, s)
found$inverse_gaussian <- list(fe = coef(fit), llf = logLik(fit)[1])
jsonlite::write_json(found, "tests/reference/observation.json", digits = 9, auto_unbox = TRUE)
