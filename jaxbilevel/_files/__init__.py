"""Problems and tables, read from and written to files and modelling packages."""
