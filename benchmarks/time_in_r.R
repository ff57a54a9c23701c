# Called by peers.py with a folder that holds a case and its data. Prints the seconds and the log-likelihood.
folder <- commandArgs(TRUE)[1]
case <- jsonlite::fromJSON(file.path(folder, "case.json"), simplifyVector = FALSE)
data <- read.csv(file.path(folder, "data.csv"), stringsAsFactors = TRUE)
since <- function(begin) as.numeric(Sys.time() - begin, units = "secs")
code <- function(text) eval(parse(text = text), globalenv())

begin <- Sys.time()
suppressMessages(library(case$package, character.only = TRUE))
loading <- since(begin)

fit <- function() {
  formula <- code(case$formula)
  if (case$package == "ordinal") return(clmm(formula, data = data))
  if (case$package == "lme4" && case$call == "glmm") return(glmer(formula, data, case$args$family))
  if (case$package == "lme4") return(lmer(formula, data, REML = case$reml))
  args <- lapply(case$args, function(a) if (is.character(a)) code(a) else unlist(a))
  if (case$package == "glmmTMB") return(do.call("glmmTMB", c(list(formula, data = quote(data)), args)))
  if (!is.null(case$reml)) args$method <- if (case$reml) "REML" else "ML"
  if (grepl("phenoModel", case$formula)) args <- c(args, na.action = na.pass, naPattern = ~ !is.na(conc))
  do.call(case$call, c(list(formula, data = data), args))
}

times <- numeric()
repeat {
  begin <- Sys.time()
  result <- suppressWarnings(suppressMessages(fit()))
  times <- c(times, since(begin))
  has_enough <- length(times) >= case$least_runs && sum(times[-1]) >= case$budget
  if (case$first_only || has_enough || sum(times) >= case$long) break
}
warm <- if (length(times) > 1) times[-1] else times
seconds <- if (case$first_only) loading + times else median(warm)
cat(format(c(seconds, logLik(result)), digits = 15))
