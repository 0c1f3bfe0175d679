# Cross-validated elastic nets for the charts in a CSV file. It prints each one's coefficients.
suppressMessages(library(glmnet))
suppressMessages(library(survival))
set.seed(0)
rows <- read.csv(commandArgs(TRUE)[1])
x <- as.matrix(rows[, -(1:2)])
for (alpha in c(0, 1)) {
  fit <- cv.glmnet(x, Surv(rows$time, rows$event), family = "cox", alpha = alpha, nfolds = 5,
                   nlambda = 30, lambda.min.ratio = if (alpha == 0) 1e-4 else 0.05)
  cat(as.numeric(coef(fit, s = "lambda.min")), "\n")
}
