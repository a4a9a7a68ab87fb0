# Writes the r-* files from runs.csv, with R and its package ncdf4.
runs <- read.csv("runs.csv", stringsAsFactors = TRUE)
write.csv(runs, "r-write.csv")
write.csv2(runs, "r-write2.csv")
write.table(runs, "r-table.txt")
saveRDS(runs, "r-frame.rds")
save(runs, file = "r-frame.RData")
numbers <- runs[c("load", "size", "stress")]
saveRDS(as.matrix(numbers), "r-matrix.rds")
library(ncdf4)
axis <- ncdim_def("run", "", seq_len(nrow(runs)))
file <- nc_create("r-classic.nc", lapply(names(numbers), function(n) ncvar_def(n, "", axis, prec = "double")))
for (n in names(numbers)) ncvar_put(file, n, numbers[[n]])
nc_close(file)
