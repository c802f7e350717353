# Usage: Rscript bam.R ROWS HELD_OUT TERMS BASIS LIMIT RUNS ENOUGH [FURTHER TERMS]. Both files hold doubles, one
# column after another, with y last. Prints the shortest fit's seconds and the held-out probabilities, or
# nothing if a fit takes over LIMIT seconds.
suppressMessages(library(mgcv))
given <- commandArgs(trailingOnly = TRUE)
number <- setNames(as.list(as.numeric(given[3:7])), c("terms", "basis", "limit", "runs", "enough"))
covariates <- paste0("x", seq_len(number$terms))
read_rows <- function(path) {
  doubles <- readBin(path, "double", file.size(path) / 8)
  as.data.frame(matrix(doubles, ncol = number$terms + 1, dimnames = list(NULL, c(covariates, "y"))))
}
rows <- read_rows(given[1])
held_out <- read_rows(given[2])
formula <- reformulate(c(sprintf('s(%s, bs = "cr", k = %d)', covariates, number$basis), given[-(1:7)]), "y")
fit_to <- function(data) bam(formula, binomial, data, discrete = TRUE, nthreads = 1)

invisible(fit_to(head(rows, 2000)))
times <- c()
while (length(times) < number$runs && sum(times) < number$enough) {
  invisible(gc())
  start <- proc.time()[["elapsed"]]
  setTimeLimit(elapsed = number$limit)
  fit <- try(fit_to(rows), silent = TRUE)
  setTimeLimit()
  times <- c(times, proc.time()[["elapsed"]] - start)
  if (inherits(fit, "try-error")) if (max(times) >= number$limit) quit() else stop(fit)
}
cat(sprintf("%.12g", c(min(times), predict(fit, held_out, type = "response"))), sep = "\n")
