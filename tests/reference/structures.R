# Fits the models of structures_models.json with nlme, and writes structures.json. From this folder:
#   Rscript structures.R [names of the models to fit again]
suppressMessages({ library(nlme); library(jsonlite) })
code <- function(text) eval(parse(text = text), globalenv())
read <- function(name) read.csv(sprintf("../../nlmixed/datasets/data/%s.csv", name), stringsAsFactors = TRUE)

fitted_model <- function(case) {
  args <- lapply(case$args, function(a) if (is.character(a)) code(a) else unlist(a))
  if (!grepl("List", case$call)) args$control <- c(apVar = FALSE, sigma = args$sigma, if (is.null(case$control)) list() else code(case$control))
  args$sigma <- NULL
  data <- read(case$data)
  if (!is.null(case$subset)) data <- droplevels(data[eval(parse(text = case$subset), data), ])
  if (!is.null(case$reml)) args$method <- if (case$reml) "REML" else "ML"
  if (grepl("phenoModel|quinModel", case$formula)) args <- c(args, na.action = na.pass, naPattern = ~ !is.na(conc))
  do.call(case$call, c(list(code(case$formula), data = data), args))
}

answer <- function(fit) {
  if (inherits(fit, "lmList")) {
    table <- summary(fit)[[if (inherits(fit, "nlsList")) "parameters" else "coefficients"]]  # with pooled errors
    return(list(groups = dimnames(table)[[1]], estimate = unname(table[, 1, ]), std_err = unname(table[, 2, ]),
                sigma = summary(fit)$RSE, df = summary(fit)$df.residual))
  }
  table <- summary(fit)$tTable
  parts <- fit$modelStruct
  natural <- function(part) I(if (is.null(part)) numeric() else unname(coef(part, unconstrained = FALSE)))
  list(llf = c(logLik(fit)), n_params = attr(logLik(fit), "df"), fixed = I(unname(table[, 1])),
       std_err = I(unname(table[, 2])), sigma = fit$sigma,
       sds = I(fit$sigma * sqrt(as.numeric(unlist(if (inherits(fit, "lme")) lapply(as.matrix(parts$reStruct), diag))))),
       correlation = natural(parts$corStruct), weights = natural(parts$varStruct))
}

cases <- fromJSON("structures_models.json", simplifyVector = FALSE)
wanted <- if (length(commandArgs(TRUE))) commandArgs(TRUE) else names(cases)
lines <- if (file.exists("structures.json")) grep('^"', sub(",$", "", readLines("structures.json")), value = TRUE) else character()
names(lines) <- sub('^"([^"]*)".*', "\\1", lines)
for (name in wanted) tryCatch({
  lines[name] <- sprintf('"%s": %s', name, toJSON(answer(fitted_model(cases[[name]])), auto_unbox = TRUE, digits = I(10), na = "null"))
  writeLines(c("{", paste(lines[intersect(names(cases), names(lines))], collapse = ",\n"), "}"), "structures.json")
}, error = function(e) message(name, ": ", conditionMessage(e)))
