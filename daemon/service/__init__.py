"""`run`: a source, through the ring, to the capture, the analysis and the sockets."""
