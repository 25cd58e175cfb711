"""NATS: snapshots in, results out, and the lease and stores in JetStream."""
