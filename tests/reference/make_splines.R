# Writes splines.csv.gz: Rscript tests/reference/make_splines.R
library(mgcv)
set.seed(1)
rows <- data.frame(x = round(rexp(300), 3))
rows$y <- round(sin(2 * rows$x) + rnorm(300, sd = 0.3), 4)
term <- s(x, bs = "cr", k = 8)
basis <- smoothCon(term, rows, scale.penalty = FALSE)[[1]]
rows$combination <- drop(basis$X %*% cos(1:8))
rows$curvature <- drop(cos(1:8) %*% basis$S[[1]] %*% cos(1:8))
model <- gam(y ~ s(x, bs = "cr", k = 8), data = rows, method = "REML", select = TRUE)
rows[c("fitted", "se")] <- lapply(predict(model, se.fit = TRUE), as.vector)
write.csv(signif(rows, 9), gzfile("tests/reference/splines.csv.gz"), row.names = FALSE)
