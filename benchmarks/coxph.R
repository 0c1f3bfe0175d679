# Print the seconds that each of several calls of coxph takes: Rscript coxph.R FILE REPEATS
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
for (i in seq_len(as.integer(arguments[2]))) {
  seconds <- system.time(survival::coxph(survival::Surv(time, event) ~ ., rows, ties = "breslow"))
  cat(seconds[["elapsed"]], "\n")
}
