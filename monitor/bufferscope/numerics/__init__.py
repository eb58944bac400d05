"""Arrays, compiling, histograms, intervals, tallies and saving. Knows nothing of queues."""
