# Writes spatialreg.json. Run it in the checkout: Rscript tests/data/spatialreg.R
# It needs the R packages spatialreg and spdep, and reads the data that ship with sklearn_hsar.
suppressMessages(library(spatialreg))
read <- function(name) read.csv(xzfile(file.path("sklearn_hsar/datasets/data", paste0(name, ".csv.xz"))))
weights <- function(name, style = "W") {
  links <- read(name)
  neighbours <- lapply(unname(split(links$neighbor + 1L, links$focal)), sort)
  suppressWarnings(spdep::nb2listw(structure(neighbours, class = "nb",
    region.id = as.character(seq_along(neighbours))), style = style))
}
numbers <- function(x) {
  text <- paste(sprintf("%.12g", x), collapse = ", ")
  if (length(x) > 1) paste0("[", text, "]") else text
}
object <- function(parts, indent) {
  lines <- paste0(indent, " \"", names(parts), "\": ", parts, collapse = ",\n")
  paste0("{\n", lines, "\n", indent, "}")
}
record <- function(fit, ...) {
  found <- list(rho = c(fit$rho, fit$lambda), sigma2_e = fit$s2, log_likelihood = c(logLik(fit)),
                beta = fit$coefficients, ...)
  object(sapply(found, numbers), "  ")
}

record_both <- function(fit) {
  effects <- impacts(fit, listw = W)
  record(fit, direct = effects$direct, indirect = effects$indirect)
}
tight <- list(opt_control = list(rel.tol = 1e-11))

houses <- read("lucas_houses")
design <- log(price) ~ age + I(age^2) + I(age^3) + log(lotsize) + rooms + log(TLA) + beds + factor(syear)
W <- weights("lucas_neighbors")
lucas <- c(sem = record(suppressWarnings(errorsarlm(design, houses, W, method = "Matrix"))),
           sam = record(suppressWarnings(lagsarlm(design, houses, W, method = "Matrix"))))

areas <- read("columbus")
design <- CRIME ~ INC + HOVAL
W <- weights("columbus_neighbors")
binary <- weights("columbus_neighbors", "B")
lag <- lagsarlm(design, areas, W)
effects <- impacts(lag, listw = W)
columbus <- c(sem = record(errorsarlm(design, areas, W)),
              sam = record(lag, direct = effects$direct, indirect = effects$indirect),
              durbin_sam = record(lagsarlm(design, areas, W, Durbin = TRUE)),
              durbin_sem = record(errorsarlm(design, areas, W, Durbin = TRUE)),
              sac = record_both(sacsarlm(design, areas, W, control = tight)),
              durbin_sac = record_both(sacsarlm(design, areas, W, Durbin = TRUE, control = tight)),
              two_graphs_sac = record_both(sacsarlm(design, areas, W, listw2 = binary, control = tight,
                                                    interval2 = c(-0.3, 0.16))),
              moran = object(c(z = numbers(spdep::lm.morantest(lm(design, areas), W)$statistic)), "  "),
              binary_sem = record(errorsarlm(design, areas, binary)),
              binary_durbin_sam = record(lagsarlm(design, areas, binary, Durbin = TRUE)))

source <- sprintf("\"tests/data/spatialreg.R, with spatialreg %s\"", packageVersion("spatialreg"))
writeLines(object(c(source = source, lucas = object(lucas, " "), columbus = object(columbus, " ")), ""),
           "tests/data/spatialreg.json")
