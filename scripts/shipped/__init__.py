"""How each of the shipped networks is trained."""
