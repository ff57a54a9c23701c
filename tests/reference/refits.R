# Makes refits.json. Run it from the root of the repository: Rscript tests/reference/refits.R [section ...]
suppressMessages({library(nlme); library(lme4); library(lmerTest); library(pbkrtest); library(jsonlite)})
plain <- function(frame, factors) {
  frame <- as.data.frame(frame)
  for (name in factors) frame[[name]] <- factor(as.character(frame[[name]]))
  frame
}
thinned <- function(frame) frame[seq_len(nrow(frame)) %% 7 != 3 & seq_len(nrow(frame)) %% 11 != 5, ]
orthodont <- plain(Orthodont, c("Subject", "Sex"))
oats <- plain(Oats, c("Block", "Variety"))
data <- list(Orthodont = orthodont, Oats = oats, sleepstudy = sleepstudy, IGF = plain(IGF, "Lot"),
             Machines = plain(Machines, c("Worker", "Machine")))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")

degrees <- function(name, formula, reml = TRUE) {
  frame <- thinned(data[[name]])
  fit <- do.call(lmerTest::lmer, list(as.formula(formula), frame, REML = reml, control = tight))
  joint <- diag(length(fixef(fit)))[-1, , drop = FALSE]
  one <- function(ddf) {
    table <- coef(summary(fit, ddf = ddf))
    test <- contestMD(fit, joint, ddf = ddf)
    list(se = unname(table[, 2]), df = unname(table[, 3]), p = unname(table[, 5]), F = test[["F value"]],
         F_df = test$DenDF, F_p = test[["Pr(>F)"]])
  }
  methods <- list(satterthwaite = one("Satterthwaite"))
  if (reml) methods[["kenward-roger"]] <- one("Kenward-Roger")
  list(data = name, formula = formula, reml = reml, methods = methods)
}

profiled <- function(fit, ...) unname(confint(profile(fit, alphamax = 0.04, ...)))
ml <- function(formula, frame) lme4::lmer(formula, frame, REML = FALSE)
ratio <- function(a, b, c) {
  table <- if (missing(c)) anova(a, b) else anova(a, b, c)
  list(df = table$df, aic = table$AIC, bic = table$BIC, llf = table$logLik, statistic = table$L.Ratio[-1],
       p = table[["p-value"]][-1])
}
sleep <- lme4::lmer(Reaction ~ Days + (Days | Subject), data = sleepstudy, REML = FALSE)
delayedAssign("deleted", influence(sleep, groups = "Subject"))
ovary <- follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)
separate <- nlsList(conc ~ SSfol(Dose, Time, lKe, lKa, lCl) | Subject, Theoph)

sections <- alist(
  degrees = list(
    degrees("sleepstudy", "Reaction ~ Days + I(Days^2) + (Days | Subject)"),
    degrees("sleepstudy", "Reaction ~ Days + I(Days^2) + (Days || Subject)"),
    degrees("Orthodont", "distance ~ age * Sex + (age | Subject)"),
    degrees("Orthodont", "distance ~ age * Sex + (1 | Subject)", FALSE),
    degrees("Oats", "yield ~ nitro + Variety + (1 | Block/Variety)"),
    degrees("Machines", "score ~ Machine + (1 | Worker/Machine)"),
    degrees("IGF", "conc ~ age + I(age^2 / 100) + (1 | Lot)")
  ),
  profile_sleepstudy = profiled(sleep, which = c(2, 5, 6)),  # the correlation and the fixed effects
  profile_oats = profiled(ml(yield ~ nitro + (1 | Block/Variety), oats)),
  influence = list(subject = rownames(deleted[["fixed.effects[-Subject]"]]),
                   fixed = unname(deleted[["fixed.effects[-Subject]"]]), cooks = unname(cooks.distance(deleted)),
                   dfbetas = unname(dfbetas(deleted))),
  anova = list(
    fixed = ratio(lme(distance ~ age, orthodont, ~ 1 | Subject, method = "ML"),
                  lme(distance ~ age * Sex, orthodont, ~ 1 | Subject, method = "ML")),
    random = ratio(gls(distance ~ age, orthodont), lme(distance ~ age, orthodont, ~ 1 | Subject),
                   lme(distance ~ age, orthodont, ~ age | Subject)),
    serial = ratio(gls(ovary, Ovary, corAR1(form = ~ 1 | Mare)), gls(ovary, Ovary, corARMA(form = ~ 1 | Mare, p = 1, q = 1)))
  ),
  separate = list(mean = unname(colMeans(coef(separate))), cov = unname(cov(coef(separate))), sigma = pooledSD(separate)[1])
)
path <- "tests/reference/refits.json"
found <- if (file.exists(path)) read_json(path) else list()
for (name in if (length(commandArgs(TRUE))) commandArgs(TRUE) else names(sections)) found[[name]] <- eval(sections[[name]])
write_json(found, path, digits = 10, auto_unbox = TRUE)
