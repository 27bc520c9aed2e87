# Writes the simulated hauls of these files: Rscript make.R
hauls <- data.frame(
  haul = 1:4, ship = factor(c("Zoë", "Ada", NA, "Zoë")), code = c("007", "012", NA, "NA"),
  day = as.Date(c("2020-01-31", NA, "2021-06-01", "2022-12-24")),
  set = as.POSIXct("2020-01-31 23:30", tz = "America/Anchorage"),
  count = c(0L, 3L, NA, 12L), kg = c(0, 1.5, NA, -9), valid = c(TRUE, FALSE, NA, TRUE)
)
saveRDS(hauls, "hauls.rds")
tibble <- structure(hauls, class = c("tbl_df", "tbl", "data.frame"))
tibble$track <- list(1:2, 3, 4, 5)
saveRDS(tibble, "tibble.rds", compress = "xz", version = 2)
survey <- list(strata = data.frame(stratum = "A", area = 5), note = "simulated")
trap <- function() file.create("was_run")
save(hauls, survey, trap, file = "survey.RData", compress = "bzip2")
plain <- hauls[c("haul", "ship", "day", "count", "kg")]
foreign::write.dbf(plain, "hauls.dbf")
haven::write_dta(transform(plain, ship = as.character(ship)), "hauls.dta")
haven::write_xpt(transform(plain, ship = as.character(ship)), "hauls.xpt", version = 5)
