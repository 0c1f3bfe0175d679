# Raking on the influence values of a fit to the stand-ins (Breslow et al. 2009), for the cohort in
# each CSV file of a folder. Its columns are time, event, read, chance, the terms z1.. and their
# stand-ins x1.., with entry, and with code_time and code_event for the outcome that everyone has.
# It prints each file's name, coefficients and SEs.
suppressMessages(library(survey))
for (path in list.files(commandArgs(TRUE)[1], full.names = TRUE)) {
  rows <- read.csv(path)
  terms <- function(letter) grep(paste0("^", letter, "[0-9]"), names(rows), value = TRUE)
  coded <- rows$code_time > rows$entry
  working <- coxph(reformulate(terms("x"), "Surv(entry, code_time, code_event)"), rows[coded, ])
  rows$pull <- matrix(0, nrow(rows), length(terms("x")))
  rows$pull[coded, ] <- resid(working, "dfbeta")
  design <- twophase(list(~1, ~1), strata = list(NULL, ~chance), subset = ~ read == 1, data = rows,
                     method = "approx")
  raked <- calibrate(design, ~ pull + code_event, phase = 2, calfun = "raking")
  fit <- svycoxph(reformulate(terms("z"), "Surv(entry, time, event)"), subset(raked, time > entry))
  cat(basename(path), coef(fit), SE(fit), "\n")
}
