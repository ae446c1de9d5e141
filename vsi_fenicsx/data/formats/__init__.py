"""One reader for each file format. Each is rank-local unless it says otherwise."""
