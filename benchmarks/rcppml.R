# Read a matrix that rcppml.py wrote. For each rank and seed on standard input, run the default
# nmf, and print the seconds and the loss.
suppressMessages({
  library(Matrix)
  library(RcppML)
})
arguments <- commandArgs(TRUE)
setRcppMLthreads(as.integer(arguments[2]))
source <- file(arguments[1], "rb")
sizes <- readBin(source, "integer", 3)
if (sizes[3] < 0) {
  X <- matrix(readBin(source, "double", sizes[1] * sizes[2]), sizes[1])
} else {
  pointer <- readBin(source, "integer", sizes[2] + 1)
  rows <- readBin(source, "integer", sizes[3])
  X <- new("dgCMatrix", p = pointer, i = rows, x = readBin(source, "double", sizes[3]), Dim = sizes[1:2])
}
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1))) {
  asked <- as.integer(strsplit(line, " ")[[1]])
  seconds <- system.time(model <- nmf(X, asked[1], verbose = FALSE, seed = asked[2]))[["elapsed"]]
  W <- model$w %*% diag(model$d)
  cross <- sum(as.matrix(crossprod(W, X)) * model$h)
  loss <- (sum(X^2) + sum(crossprod(W) * tcrossprod(model$h))) / 2 - cross
  cat(seconds, format(loss, digits = 12), "\n")
  flush(stdout())
}
