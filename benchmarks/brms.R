# Fit brms to censored rows twice: Rscript brms.R FILE FAMILY
# Print the seconds of the first fit, which compiles, those of the second, and the second's effective
# draws of the worst coefficient.
suppressMessages(library(brms))
if (!nzchar(system.file("include", "boost", package = "BH"))) {
  rstan::rstan_options(boost_lib = "/usr/include")  # where Debian keeps it
}
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
terms <- setdiff(names(rows), c("time", "censored"))
formula <- as.formula(paste("time | cens(censored) ~", paste(terms, collapse = " + ")))
cores <- parallel::detectCores()
first <- system.time(
  fit <- brm(formula, rows, family = arguments[2], cores = cores, refresh = 0, seed = 1)
)
again <- system.time(fit <- update(fit, cores = cores, refresh = 0, seed = 2))
effective <- min(summary(fit)$fixed[-1, "Bulk_ESS"])
cat("\n", first[["elapsed"]], again[["elapsed"]], effective, "\n")
