# For each data set in a CSV file, mgcv's p-value of s(x). Arguments: the file, and k.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
k <- as.integer(arguments[2])
for (own in split(rows, rows$draw)) {
  fit <- gam(y ~ s(x, bs = "ps", k = k), data = own, method = "REML")
  cat(summary(fit)$s.table[1, "p-value"], "\n")
}
