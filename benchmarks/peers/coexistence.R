# learning_parasitoid as a plain R loop that stops at extinction. Usage: Rscript coexistence.R cells.txt replicates
run <- function(r_x, r_y, c_x, c_y, b_x, b_y, alpha_xy, alpha_yx, a_x, a_y, m, U, gamma, noise, cutoff) {
  x1 <- x2 <- x3 <- xa <- y1 <- y2 <- y3 <- ya <- pl <- pa <- 0
  for (t in 1:500) {
    z <- if (x2 + y2 > 0) 1 / (1 + exp(-gamma * (x2 - y2) / (x2 + y2))) else 0.5
    pressure <- (a_x + a_y) * pa^(1 - m)
    fx <- exp(-pressure * z)
    fy <- exp(-pressure * (1 - z))
    adults <- c(U * x2 * fx + x3, U * y2 * fy + y3, pl)
    root <- sqrt(adults) + noise * rnorm(3)
    adults <- root^2 * (adults > 0 & root > 0 & root^2 >= cutoff)
    pl <- x2 * (1 - fx) + y2 * (1 - fy)
    x3 <- (1 - U) * x2 * fx
    y3 <- (1 - U) * y2 * fy
    x2 <- x1
    y2 <- y1
    x1 <- xa * exp(r_x) / (1 + (c_x * (xa + alpha_xy * ya))^b_x)
    y1 <- ya * exp(r_y) / (1 + (c_y * (ya + alpha_yx * xa))^b_y)
    xa <- adults[1] + 10 * (t <= 3)
    ya <- adults[2] + 10 * (t <= 3)
    pa <- adults[3] + 12 * (t == 9 || t == 10)
    if (x1 + x2 + x3 + xa < 1 || y1 + y2 + y3 + ya < 1) return(t)
  }
  500
}
arguments <- commandArgs(TRUE)
set.seed(1)
cat(apply(unname(as.matrix(read.table(arguments[1]))), 1, function(p) {
  replicate(as.integer(arguments[2]), do.call(run, as.list(p)))
}))
