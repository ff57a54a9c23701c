# Tests and intervals from R's nlme. From the project's root: Rscript tests/reference/inference.R
suppressMessages({ library(nlme); library(jsonlite) })

folder <- "nlmixed/datasets/data"
load_data <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)

# With differenced derivatives, rounding makes nlme count every coefficient at the innermost level.
line <- deriv(~ a + exp(b) * Time, c("a", "b"), function(a, b, Time) NULL)

case <- function(call, data, formula, ..., reml = call %in% c("lme", "gls"))
  list(call = call, data = data, formula = formula, args = list(...), reml = reml)

cases <- list(
  orthodont = case("lme", "Orthodont", "distance ~ Sex * I(age - 11)", random = "~ I(age - 11) | Subject",
                   weights = "varIdent(form = ~ 1 | Sex)"),
  orthodont_ml = case("lme", "Orthodont", "distance ~ age + Sex", random = "~ 1 | Subject", reml = FALSE),
  no_intercept = case("lme", "Orthodont", "distance ~ Sex + age - 1", random = "~ 1 | Subject"),
  oats = case("lme", "Oats", "yield ~ factor(nitro) * Variety", random = "~ 1 | Block/Variety"),
  oxide = case("lme", "Oxide", "Thickness ~ factor(Source)", random = "~ 1 | Lot/Wafer"),
  pixel = case("lme", "Pixel", "pixel ~ day + I(day^2) + Side", random = "list(Dog = ~ day, Side = ~ 1)"),
  term_on_two_levels = case("lme", "Orthodont", "distance ~ factor((Sex == 'Male') * (1 + (age > 10)) + 3 * (Subject == 'F01'))",
                            random = "~ 1 | Subject"),
  ovary = case("lme", "Ovary", "follicles ~ sin(2*pi*Time) + cos(2*pi*Time)", random = "~ 1 | Mare",
               correlation = "corAR1()"),
  ovary_car1 = case("lme", "Ovary", "follicles ~ sin(2*pi*Time)", random = "~ 1 | Mare",
                    correlation = "corCAR1(form = ~ Time)"),
  bodyweight = case("lme", "BodyWeight", "weight ~ Time * factor(Diet)", random = "~ Time | Rat",
                    correlation = "corExp(form = ~ Time)", weights = "varPower(form = ~ I(fitted(.) / 400))"),
  gls = case("gls", "Orthodont", "distance ~ Sex * age", correlation = "corCompSymm(form = ~ 1 | Subject)"),
  gls_ml = case("gls", "Dialyzer", "rate ~ pressure * factor(QB) + I(pressure^2)",
                weights = "varPower(form = ~ pressure)", reml = FALSE),
  gnls = case("gnls", "Dialyzer", "rate ~ SSasympOff(pressure, Asym, lrc, c0)",
              params = "list(Asym + lrc ~ factor(QB), c0 ~ 1)", weights = "varPower(form = ~ pressure)",
              start = c(45, 17, 0.76, -0.5, 0.22)),
  theoph = case("nlme", "Theoph", "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", fixed = "lKe + lKa + lCl ~ 1",
                random = "pdDiag(lKa + lCl ~ 1)", groups = "~ Subject", start = c(-2.5, 0.5, -3)),
  co2 = case("nlme", "CO2", "uptake ~ SSasympOff(conc, Asym, lrc, c0)",
             fixed = "list(Asym + lrc ~ Type * Treatment, c0 ~ 1)", random = "Asym ~ 1 | Plant",
             start = c(20, 20, 10, -10, -4.6, 0, 0, 0, 49)),
  nonlinear_outer = case("nlme", "BodyWeight", "weight ~ line(a, b, Time)",
                         fixed = "list(a ~ factor(Diet), b ~ 1)", random = "a ~ 1 | Rat", start = c(250, 200, 250, -0.5))
)

describe <- function(case) {
  args <- lapply(case$args, function(a) if (is.character(a)) eval(parse(text = a)) else a)
  if (case$call != "gnls") args$method <- if (case$reml) "REML" else "ML"
  args$control <- switch(case$call, nlme = list(tolerance = 1e-8, pnlsTol = 1e-4), gnls = list(nlsTol = 1e-4), list())
  fit <- do.call(case$call, c(list(as.formula(case$formula), data = load_data(case$data)), args))
  table <- summary(fit)$tTable
  n_left <- fit$dims$N - nrow(table)
  terms <- function(type) {
    found <- anova(fit, type = type)
    list(df_num = found$numDF, df_denom = if (is.null(found$denDF)) rep(n_left, nrow(found)) else found$denDF,
         F = found$`F-value`, p_value = found$`p-value`)
  }
  found <- intervals(fit)
  rest <- c(unname(rev(found$reStruct)), found[intersect(c("corStruct", "varStruct"), names(found))], list(found$sigma))
  c(case, list(
    df = if ("DF" %in% colnames(table)) unname(table[, "DF"]) else rep(n_left, nrow(table)),
    t = unname(table[, "t-value"]), p = unname(table[, "p-value"]),
    sequential = terms("sequential"), marginal = terms("marginal"),
    fixed_intervals = unname(found[[1]][, ]),
    variance_intervals = unname(do.call(rbind, lapply(rest, function(part) matrix(unlist(part), ncol = 3))))
  ))
}

write_json(lapply(cases, describe), "tests/reference/inference.json", auto_unbox = TRUE, digits = I(8))
