"""Read and write files: networks, points, recordings, calibrations and exported cases."""
