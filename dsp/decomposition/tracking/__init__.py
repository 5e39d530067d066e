"""What is known of the trains over time: their numbers, their validity, and the site of the needle."""
