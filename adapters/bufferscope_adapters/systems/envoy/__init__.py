"""Envoy's and Istio's pending requests."""
