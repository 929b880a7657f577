"""IEEE C37.118.2 synchrophasor frames, of the 2005 and 2011 standards, with no sockets."""
