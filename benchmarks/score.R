# Print the seconds that each of several calls of Score takes: Rscript score.R FILE REPEATS MODEL
library(survival)
library(prodlim)
suppressMessages(library(riskRegression))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
cox <- coxph(Surv(time, event) ~ age + sex + race, rows, x = TRUE)
model <- if (arguments[3] == "fit") cox else rows$risk
score <- function() Score(list(model), Hist(time, event) ~ 1, rows, times = 10, se.fit = TRUE)
invisible(score())  # loading is not timed
for (i in seq_len(as.integer(arguments[2]))) cat(system.time(score())[["elapsed"]], "\n")
