"""Series of samples from a Prometheus, an exporter or a saved file. Knows no particular system."""
