"""Files of any kind: writing them whole, and unpacking and decoding those of users."""
