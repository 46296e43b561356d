# bam on level curves: Rscript level_curves.R DATA.csv. Prints seconds, peak GB and RMSE to the truth.
suppressMessages(library(mgcv))
d <- transform(read.csv(commandArgs(TRUE)[1]), level = factor(level))
seconds <- system.time(fit <- suppressWarnings(bam(
  y ~ s(t, bs = "ps") + s(t, level, bs = "fs", k = 10), data = d, discrete = TRUE)))[["elapsed"]]
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
cat(seconds, peak / 1e6, sqrt(mean((fitted(fit) - d$mean)^2)))
