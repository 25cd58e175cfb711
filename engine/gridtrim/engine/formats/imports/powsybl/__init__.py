"""Import CGMES, XIIDM and UCTE files through pypowsybl."""
