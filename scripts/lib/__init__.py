"""What the commands in the folder above are made of."""
