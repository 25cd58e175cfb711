"""NATS: the subjects, the service's link, and a feed."""
