# Prints a data set of the package bayesm (Debian: r-cran-bayesm) as CSV.
name <- commandArgs(trailingOnly = TRUE)[1]
data(list = name, package = "bayesm")
write.csv(get(name), stdout(), row.names = FALSE)
