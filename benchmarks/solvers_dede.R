# The Xiao-Zou system in deSolve::dede, with its equations in R.
# Arguments: the tolerance, the ten parameters and the six initial states.
# Prints the least processor seconds of three solves, then the states at each month.
library(deSolve)

given <- as.numeric(commandArgs(trailingOnly = TRUE))
tolerance <- given[1]
a <- given[2]; e1 <- given[3]; e2 <- given[4]; d1 <- given[5]; d2 <- given[6]; gamma1 <- given[7]
m <- given[8]; swing <- given[9]; tau1 <- given[10]; tau2 <- given[11]
initial <- given[12:17]

human <- function(t, y) a * e1 * (m + swing * sin(2 * pi * t / 365)) * y[1] * y[6]
mosquito <- function(y) a * e2 * y[4] * y[3]
past <- function(t) if (t <= 0) initial else lagvalue(t)

field <- function(t, y, parms) {
  f1 <- human(t, y)
  f2 <- mosquito(y)
  u1 <- exp(-d1 * tau1) * human(t - tau1, past(t - tau1))
  u2 <- exp(-d2 * tau2) * mosquito(past(t - tau2))
  list(c(
    d1 - f1 + gamma1 * y[3] - d1 * y[1], f1 - u1 - d1 * y[2], u1 - (d1 + gamma1) * y[3],
    d2 - f2 - d2 * y[4], f2 - u2 - d2 * y[5], u2 - d2 * y[6]
  ))
}

solve <- function() dede(initial, 365 / 12 * 0:120, field, NULL, rtol = tolerance, atol = tolerance / 100, hmax = tau2)
states <- solve()
seconds <- min(replicate(3, sum(system.time(solve())[1:2])))
cat(sprintf("%.17g", c(seconds, states[, -1])), sep = "\n")
