# Print the seconds that each of several calls of coxph takes: Rscript coxph.R FILE REPEATS
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- Surv(time, event) ~ .
if ("entry" %in% names(rows)) formula <- Surv(entry, time, event) ~ z1 + z2
if ("clinic" %in% names(rows)) formula <- Surv(time, event) ~ z1 + z2 + strata(clinic)
invisible(coxph(formula, head(rows, 500)))  # loading is not timed
for (i in seq_len(as.integer(arguments[2]))) {
  seconds <- system.time(coxph(formula, rows, ties = "breslow"))
  cat(seconds[["elapsed"]], "\n")
}
