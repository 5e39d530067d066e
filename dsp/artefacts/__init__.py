"""What reaches the skin besides MUAPs: the heart, a phone, movement and spasms. `cleaner.py` joins them."""
