"""The methods, each a generator on the request protocol."""
