# Prints lmer's seconds and sds for crossed keys: mixed.R FILE
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1])
seconds <- system.time(model <- lmer(y ~ x + (1 | a) + (1 | b), rows, control = lmerControl(calc.derivs = FALSE)))
cat(seconds[["elapsed"]], sqrt(unlist(VarCorr(model))[c("a", "b")]))
