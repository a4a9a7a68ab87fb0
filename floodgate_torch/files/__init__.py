"""Files of any kind: finding, unpacking and decoding them, and writing them whole."""
