# Prints bam's seconds, and the deviance that it explains: everyday.R FILE FAMILY FORMULA RHO
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
rho <- as.numeric(arguments[4])
starts <- if (rho) !duplicated(rows$who)
fit <- function() suppressWarnings(
  bam(as.formula(arguments[3]), get(arguments[2]), rows, discrete = TRUE, rho = rho, AR.start = starts))
invisible(fit())
seconds <- system.time(model <- fit())[["elapsed"]]
cat(seconds, 1 - deviance(model) / model$null.deviance)
