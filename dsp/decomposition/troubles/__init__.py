"""What else reaches an electrode on the skin: the heart, phones, movement and spasms."""
