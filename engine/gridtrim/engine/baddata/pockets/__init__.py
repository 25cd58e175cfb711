"""The search around each suspect meter, on the whole grid's covariance."""
