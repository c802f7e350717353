# Usage: Rscript mgcv.R ROWS POINTS. Both files hold doubles: x1, x2 and y, one column after another, and the
# points. Prints both fitted curves at the points.
suppressMessages(library(mgcv))
doubles <- function(path) readBin(path, "double", file.size(path) / 8)
paths <- commandArgs(trailingOnly = TRUE)
rows <- as.data.frame(matrix(doubles(paths[1]), ncol = 3, dimnames = list(NULL, c("x1", "x2", "y"))))
points <- doubles(paths[2])
fit <- bam(y ~ s(x1, bs = "cr", k = 20) + s(x2, bs = "cr", k = 20), poisson, rows, discrete = TRUE)
cat(sprintf("%.12g", predict(fit, data.frame(x1 = points, x2 = points), type = "terms")), sep = "\n")
