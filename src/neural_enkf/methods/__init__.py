"""The filters and smoothers. They work on arrays, and know neither a case nor a file of data."""
