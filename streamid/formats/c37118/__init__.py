"""IEEE C37.118.2: synchrophasor frames to messages, and back. Bytes in, values out, and no sockets."""
