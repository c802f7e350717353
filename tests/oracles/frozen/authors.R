# Streams a file through Yang and Yao's own functions, which are in github.com/anneyang0060/OGAM:
#   Rscript authors.R CHECKOUT ROWS.csv CURVES.csv
# The settings are those of their first simulation, with L = 10 and the bandwidth fixed at 0.5 N^(-1/5).
paths <- commandArgs(trailingOnly = TRUE)
source(file.path(paths[1], "FNS", "FNS_SmoBack.R"))
rows <- read.csv(paths[2])
block_rows <- 500
chains <- 10

# Their functions read these, and the block's X and y, from the global environment.
link <- "log"
d <- 2
m <- 40
eval_vec <- seq(0.05, 0.95, length.out = m)
Max_iter <- 50

zeros <- function(order) array(0, c(rep(d + 1, order), m^d, chains))
sums <- list(U_ = zeros(1), V_ = zeros(2), Q_ = zeros(2), R_ = zeros(3))
centroids <- numeric(chains)
for (block in seq_len(nrow(rows) / block_rows)) {
  seen <- block * block_rows
  part <- rows[seq(to = seen, length.out = block_rows), ]
  X <- as.matrix(part[c("x1", "x2")])
  y <- part$y
  delta_inner <- delta_outer <- if (block <= 10) 0.01 else 0.001

  h <- rep(0.5 * seen^-0.2, d)
  candidates <- h[1] * (chains:1 / chains)^0.2
  if (block == 1) fit <- initial(X, y, h, eval_vec, 1)
  nearest <- if (block == 1) 1:chains else apply(abs(outer(candidates, centroids, "-")), 1, which.min)
  centroids <- centroids[nearest] + (candidates - centroids[nearest]) / block

  k <- nearest[1]
  fit <- with(sums, backfitting(
    fit$beta0, fit$beta, U_[, , k], V_[, , , k], Q_[, , , k], R_[, , , , k], block_rows, seen, h, 1
  ))
  stopifnot(fit$delta < delta_outer)
  sums <- with(sums, update_stats(
    U_, V_, Q_, R_, fit$beta0, fit$beta, rbind(candidates, candidates), nearest, block_rows, seen, 1, chains
  ))
}
write.csv(data.frame(x = eval_vec, x1 = fit$beta[, 1], x2 = fit$beta[, 2]), paths[3], row.names = FALSE)
