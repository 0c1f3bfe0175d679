# Print the seconds that each of several calls of Score takes: Rscript score.R FILE REPEATS
library(survival)
library(prodlim)
suppressMessages(library(riskRegression))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
score <- function(rows) {
  Score(list(risk = rows$risk), Hist(time, event) ~ 1, rows, times = 10, se.fit = TRUE)
}
invisible(score(head(rows, 500)))  # loading is not timed
for (i in seq_len(as.integer(arguments[2]))) cat(system.time(score(rows))[["elapsed"]], "\n")
