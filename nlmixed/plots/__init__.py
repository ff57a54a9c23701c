"""The pictures behind the results' `plot_*` methods. Importing any of these modules imports matplotlib."""
