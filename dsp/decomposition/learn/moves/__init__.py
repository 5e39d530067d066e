"""A file for each move. A move looks at a site and yields proposals; it changes nothing itself."""
