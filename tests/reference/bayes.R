# Posterior means and standard deviations from JAGS, with their Monte Carlo errors.
# Run in this directory. Each call adds one chain to bayes_<case>.json:
#   for case in theoph bivariate; do for seed in 1 2 3 4 5 6; do Rscript bayes.R $case $seed; done; done
suppressPackageStartupMessages({library(rjags); library(jsonlite)})
case <- commandArgs(TRUE)[1]
seed <- commandArgs(TRUE)[2]

run <- function(code, data, inits, watched, draws) {
  inits <- c(inits, .RNG.name = "base::Mersenne-Twister", .RNG.seed = as.integer(seed))
  model <- jags.model(textConnection(code), data, inits, n.adapt = 500, quiet = TRUE)
  chain <- as.matrix(coda.samples(model, watched, draws, progress.bar = "none"))
  error <- function(values) apply(values, 2, sd) / sqrt(effectiveSize(values))
  squares <- sweep(chain, 2, colMeans(chain))^2
  table <- cbind(mean = colMeans(chain), mean_error = error(chain), var = colMeans(squares), var_error = error(squares))
  apply(table, 1, as.list)
}

theoph <- function() {
  code <- "model {
    for (j in 1:n) {
      s[j] <- Dose[j] * ke * ka[id[j]] / cl[id[j]] / (ka[id[j]] - ke)
      conc[j] ~ dnorm(s[j] * (exp(-ke * Time[j]) - exp(-ka[id[j]] * Time[j])), pow(sigma, -2))
    }
    for (i in 1:12) {
      a[i] ~ dnorm(lKa, pow(sd_lKa, -2)); c[i] ~ dnorm(lCl, pow(sd_lCl, -2))
      ka[i] <- exp(a[i]); cl[i] <- exp(c[i])
    }
    ke <- exp(lKe)
    lKe ~ dnorm(-2, 1); lKa ~ dnorm(0, 1); lCl ~ dnorm(-3, 1)
    sd_lKa ~ dt(0, 1, 3) T(0,); sd_lCl ~ dunif(0, 2)
    precision ~ dgamma(2, 1); sigma <- pow(precision, -0.5)
    b_lKa_9 <- a[9] - lKa
  }"
  data <- with(Theoph, list(n = length(conc), conc = conc, Dose = Dose, Time = Time, id = as.integer(as.character(Subject))))
  inits <- list(lKe = -2.5, lKa = 0.5, lCl = -3.2, sd_lKa = 0.6, sd_lCl = 0.2, precision = 2)
  list(chain = run(code, data, inits, c("lKe", "lKa", "lCl", "sd_lKa", "sd_lCl", "sigma", "b_lKa_9"), 10000))
}

# Wang and Castro's (2018) design, with AR(1) errors and 15% of the responses missing. Subject 1 also lacks its last
# two visits. An inverse Wishart(4, I) matrix is written as a variance, a regression slope and a residual variance.
bivariate <- function() {
  set.seed(1)
  n <- 16; week <- c(0, 2, 7, 10, 14, 28, 56, 84) / 7; m <- length(week)
  rna0 <- round(rnorm(n, 5, 0.6), 2)
  root <- t(chol(kronecker(matrix(c(1, -0.75, -0.75, 1), 2), 0.3^abs(outer(week, week, "-")))))
  y <- array(NA, c(n, m, 2))
  for (i in 1:n) {
    scale <- rgamma(1, 2.5, 2.5)^-0.5
    b <- scale * t(chol(matrix(c(1, 0.2, 0.2, 1), 2))) %*% rnorm(2)
    mean <- c(log10(exp(12 + b[1] - 3 * week) + exp(rna0[i])), (17 + b[2]) / (1 + exp(-2 - week)))
    y[i, , ] <- round(mean + scale * root %*% rnorm(2 * m), 3)
  }
  y[runif(length(y)) < 0.15] <- NA
  y[1, m - 0:1, ] <- NA
  y[2, 2, 1] <- NA; y[2, 2, 2] <- 17.5
  code <- "model {
    for (k in 1:m) { growth[k] <- 1 / (1 + exp((b5 - week[k]) / b6)) }
    rho[1] <- 0
    for (k in 2:m) { rho[k] <- pow(phi, week[k] - week[k - 1]) }
    for (i in 1:n) {
      w[i] ~ dgamma(df / 2, df / 2)
      p1[i] ~ dnorm(b1, w[i] * first[1]); p4[i] ~ dnorm(b4 + slope[1] * (p1[i] - b1), w[i] * second[1])
      e1[i, 1] <- 0; e2[i, 1] <- 0
      for (k in 1:m) {
        f1[i, k] <- log(exp(p1[i] + b2 * week[k]) + exp(b3 * rna0[i])) / log(10)
        f2[i, k] <- p4[i] * growth[k]
        m1[i, k] <- f1[i, k] + rho[k] * e1[i, k]
        y1[i, k] ~ dnorm(m1[i, k], w[i] * first[2] / (1 - rho[k]^2))
        y2[i, k] ~ dnorm(f2[i, k] + rho[k] * e2[i, k] + slope[2] * (y1[i, k] - m1[i, k]), w[i] * second[2] / (1 - rho[k]^2))
        e1[i, k + 1] <- y1[i, k] - f1[i, k]; e2[i, k + 1] <- y2[i, k] - f2[i, k]
      }
    }
    for (j in 1:2) {
      first[j] ~ dgamma(1.5, 0.5); second[j] ~ dgamma(2, 0.5); slope[j] ~ dnorm(0, second[j])
      sd1[j] <- pow(first[j], -0.5); sd2[j] <- sqrt(1 / second[j] + slope[j]^2 / first[j])
      cor[j] <- slope[j] * sd1[j] / sd2[j]
    }
    b1 ~ dnorm(12, 0.25); b2 ~ dnorm(-3, 1); b3 ~ dnorm(1, 1); b4 ~ dnorm(17, 0.25); b5 ~ dnorm(-2, 4); b6 ~ dnorm(1, 16)
    phi ~ dunif(0, 1); share ~ dunif(1 / 501, 1 / 1.3); df <- 1 / share - 1
    imputed <- y1[2, 2]; forecast <- y2[1, m - 1]
  }"
  inits <- list(b1 = 12, b2 = -3, b3 = 1, b4 = 17, b5 = -2, b6 = 1, phi = 0.3, share = 0.2)
  data <- list(n = n, m = m, week = week, rna0 = rna0, y1 = y[, , 1], y2 = y[, , 2])
  watched <- c(paste0("b", 1:6), "sd1", "sd2", "cor", "phi", "share", "imputed", "forecast")
  frame <- list(id = rep(1:n, m), day = rep(7 * week, each = n), rna0 = rep(rna0, m), y1 = c(y[, , 1]), y2 = c(y[, , 2]))
  list(data = frame, chain = run(code, data, inits, watched, 3000))
}

found <- get(case)()
path <- sprintf("bayes_%s.json", case)
chains <- if (file.exists(path)) read_json(path)$chains else list()
chains[[seed]] <- found$chain
write_json(list(data = found$data, chains = chains), path, auto_unbox = TRUE, digits = I(6), na = "null")
