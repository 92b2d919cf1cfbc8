"""Twin experiments: settings, cases, the forecast-analysis cycle and its metrics."""
