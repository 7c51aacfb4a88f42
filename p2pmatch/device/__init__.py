"""What runs on a device: a peer, and what it keeps."""
