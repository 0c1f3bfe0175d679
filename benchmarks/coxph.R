# Print the seconds that each of several calls of coxph takes: Rscript coxph.R FILE REPEATS
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
invisible(coxph(Surv(time, event) ~ ., head(rows, 500)))  # loading is not timed
for (i in seq_len(as.integer(arguments[2]))) {
  seconds <- system.time(coxph(Surv(time, event) ~ ., rows, ties = "breslow"))
  cat(seconds[["elapsed"]], "\n")
}
