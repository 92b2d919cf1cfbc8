"""Networks that a config file names by their module, as it would name one of your own."""
