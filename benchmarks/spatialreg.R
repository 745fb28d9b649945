# Serves peers.py: for each line "sem", "sam" or "sac", fits and prints seconds and log-likelihood.
suppressMessages(library(spatialreg))
folder <- commandArgs(trailingOnly = TRUE)[1]
houses <- read.csv(file.path(folder, "data.csv"), header = FALSE)
links <- read.csv(file.path(folder, "links.csv"), header = FALSE)
neighbours <- structure(unname(split(links$V2, links$V1)), class = "nb",
                        region.id = as.character(seq_len(nrow(houses))))
weights <- suppressWarnings(spdep::nb2listw(neighbours, style = "W"))
input <- file("stdin", "r")
while (length(kind <- readLines(input, 1))) {
  fitter <- switch(kind, sem = errorsarlm, sam = lagsarlm, sac = sacsarlm)
  took <- system.time(fit <- suppressWarnings(fitter(V1 ~ ., houses, weights, method = "Matrix")))
  cat(took[["elapsed"]], format(c(logLik(fit)), digits = 15), "\n")
  flush(stdout())
}
