"""Readers for recorded files. Each gives a `Table`; `source.FileSource` does the rest."""
