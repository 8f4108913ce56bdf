"""Between labelled xarray variables and the plain arrays that methods work on."""
