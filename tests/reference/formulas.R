# Writes formulas.json: R's arithmetic, design matrices and self-starting curves. Run it in this folder.
library(splines)
set.seed(1)
n <- 36
d <- data.frame(
  x = round(runif(n, 0.2, 3), 2), z = round(rnorm(n), 2), p = round(runif(n, 0.05, 0.95), 2),
  k = sample(rep(c(0, 1, 2, 10), 9)), a = rep(c("low", "High", "mid"), 12), b = rep(c("u", "v"), each = 3, times = 6),
  g = rep(c("g1", "g2", "g3"), each = 12), flag = runif(n) > 0.5
)
d$a <- factor(d$a, c("High", "low", "mid"))

expressions <- c(
  "-x^2", "2^-x^2 * 3", "x^z^2", "x - z - 1 + p", "x / z / 2 * p", "-x * -z + +p", "x**2 / .5e1 + 3L",
  "z %% 0.7", "z %/% 0.7", "-k %% 3 * 2", "x > 1 & z < 0 | p >= 0.5", "!x > 1 & z <= 0", "k == 1 | k != 2",
  "k %in% c(1, 10)", "a %in% c('low', 'mid')", "ifelse(a == 'low', x, z)", "'u' != b", "flag * x",
  "ifelse(no = 1, yes = z, x > 1)", "pmin(x, z, 0.5)", "pmax(z, 0)", "log(x, 3)", "log(base = 2, x)",
  "log2(x) + log10(x) + log1p(x)", "expm1(z) * sqrt(x)", "sin(pi * z) + cos(z) + tan(p)",
  "asin(p) + 2 * acos(p) + atan(z)", "sinh(z) + 2 * cosh(z) + tanh(z)", "abs(z) + sign(z)",
  "floor(z) + 2 * ceiling(z) + 5 * trunc(z)", "round(k / 2 + 1)", "round(x * pi, 2)", "as.integer(3 * z)",
  "gamma(x) + lgamma(x) + digamma(x)", "dnorm(z, 1, 2)", "pnorm(z, sd = 2)", "qnorm(p, 1, x)", "plogis(z, 1, 2)",
  "qlogis(p, scale = 3)", "k^x", "z^3 + z^-2", "z^5", "x^-0.5"
)
designs <- c(
  "x + z", "0 + x", "x - 1", "a", "a - 1", "x + a + 0", "a * b", "a * b - 1", "a:b", "a:b - 1", "a:x", "a:x - 1",
  "x + a:x", "a / x", "a / b", "b %in% a + a", "(a + b) / x", "x:z + a + x", "(a + b + x)^2", "a * b * g",
  "a * b * g - a:b:g", "a * b - a", "b + a:b + x:a", "(x + z):(a + b)", "x + x + 1", "flag", "flag:x", "I(x > 1) * z",
  "I(x^2) + I(x * z)", "log(x) + sqrt(p):a", "x^2", "x + offset(z)", "factor(k)", "as.factor(k) * x", "ordered(k)",
  "factor(k, levels = c(10, 0, 2, 1))", "relevel(a, ref = 'mid')", "relevel(factor(k), 2)",
  "relevel(factor(k), ref = '2')", "C(a, contr.sum)", "C(a, sum) * b", "C(factor(k), helmert)", "C(factor(k), poly)",
  "C(a, contr.SAS)", "C(relevel(a, 'mid'), contr.sum)", "poly(x, 3)", "poly(x, degree = 2, raw = TRUE)",
  "poly(x, 2) * b", "bs(x)", "bs(x, df = 5)", "bs(x, knots = c(1, 2), degree = 2)", "0 + bs(x, 5, intercept = TRUE)",
  "ns(x, 3)", "ns(x)", "ns(x, knots = c(1, 2), Boundary.knots = c(0.5, 2.5))", "0 + ns(x, 4, intercept = TRUE)",
  "scale(x)", "scale(x, scale = FALSE)", "scale(x, center = FALSE)", "scale(x, 1, 2)",
  "0 + (a + b):x", "0 + a:x + b:x + a:b:x", "(a + x / z)^2", "(a + b + x + z)^3"
)
new <- d[1:6, ]
new$x <- c(-1, 0.1, 1, 2, 3.5, 5)
learnt <- c("poly(x, 3)", "bs(x, df = 5)", "ns(x, 3)", "scale(x) * a")
predicted <- function(right) {
  frame <- model.frame(reformulate(right), d)
  suppressWarnings(model.matrix(terms(frame), model.frame(terms(frame), new)))
}

fit <- function(set, formula) {
  data <- as.data.frame(get(set))
  if (set == "ChickWeight") data <- subset(data, Chick == 6 & Time > 0)
  result <- nls(as.formula(formula), data, control = nls.control(tol = 1e-7, maxiter = 200, warnOnly = TRUE))
  rows <- unique(round(seq(1, nrow(data), length.out = 8)))
  at <- eval(as.formula(formula)[[3]], c(data[rows, ], as.list(coef(result))))
  list(data = set, formula = formula, coef = as.list(coef(result)), rss = deviance(result), rows = rows - 1,
       value = c(at), gradient = unname(attr(at, "gradient")))
}
curves <- list(
  fit("Loblolly", "height ~ SSasymp(age, Asym, R0, lrc)"),
  fit("CO2", "uptake ~ SSasympOff(conc, Asym, lrc, c0)"),
  fit("CO2", "uptake ~ SSasympOrig(conc, Asym, lrc)"),
  fit("Indometh", "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)"),
  fit("Theoph", "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)"),
  fit("DNase", "density ~ SSfpl(log(conc), A, B, xmid, scal)"),
  fit("DNase", "density ~ SSgompertz(log(conc), Asym, b2, b3)"),
  fit("Orange", "circumference ~ SSlogis(age, Asym, xmid, scal)"),
  fit("CO2", "uptake ~ SSmicmen(conc, Vm, K)"),
  fit("ChickWeight", "weight ~ SSweibull(Time, Asym, Drop, lrc, pwr)")
)

by_name <- function(names, f) setNames(lapply(names, f), names)
columns <- function(matrix) t(unname(matrix[, , drop = FALSE]))
jsonlite::write_json(
  list(
    data = as.list(d), new_x = new$x, curves = curves,
    expressions = by_name(expressions, function(text) as.numeric(eval(str2lang(text), d))),
    designs = by_name(designs, function(right) columns(model.matrix(as.formula(paste("~", right)), d))),
    predicted = by_name(learnt, function(right) columns(predicted(right)))
  ),
  "formulas.json", digits = I(12), auto_unbox = TRUE
)
