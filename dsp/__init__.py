"""Signal processing: arrays in, results out. No files, sockets, threads or clock."""
