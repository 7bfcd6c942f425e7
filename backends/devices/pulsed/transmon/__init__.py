"""The bundled simulated chip. It shares no code with the channels that it is to test."""
